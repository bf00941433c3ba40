"""From a table to effects: read the summaries, treat zero cells, apply the measure's formula."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from metafuse.effects.inputs import EMPTY_GROUP, Reader, Summaries
from metafuse.effects.measures import Effect, Measure
from metafuse.errors import DataError, choose, suggest
from metafuse.numerics.arrays import Array, Mask
from metafuse.numerics.tails import critical
from metafuse.tables.columns import Notes, Table
from metafuse.tables.options import number

REPORTED = ("estimate", "ci_lb", "ci_ub")
NO_CONTRAST = "no events, or only events, in both groups"
NOT_COMPUTABLE = "the effect cannot be computed"
LOPSIDED = "the reported interval is not symmetric on the analysis scale"


@dataclass(frozen=True)
class Effects:
    """An effect for each row of a table, NaN where there is none, and what was done to each row."""

    yi: Array
    vi: Array
    notes: Notes
    measure: Measure

    @property
    def complete(self) -> Mask:
        """Rows that have an estimate and a variance."""
        return ~(np.isnan(self.yi) | np.isnan(self.vi))


@dataclass(frozen=True)
class ZeroCells:
    """metafor's rule for zero cells. ``add=None`` takes the measure's own default."""

    add: float | None = None
    to: str = "only0"
    drop00: bool = False

    def amounts(self, summaries: Summaries, usable: Mask, default: float) -> Array:
        """What to add to each row's counts."""
        add = default if self.add is None else number("add", self.add, 0)
        zero = usable & any_of((getattr(summaries, n) == 0 for n in summaries.counts), len(usable))
        rules = {"only0": zero, "all": usable, "if0all": usable & zero.any(), "none": zero & False}
        return np.where(rules[choose("to", self.to, rules)], add if summaries.counts else 0, 0)


def any_of(masks: Iterable[Mask], size: int) -> Mask:
    """Rows that are in any of the masks."""
    return reduce(np.logical_or, masks, np.zeros(size, bool))


def check_arguments(columns: Mapping[str, object], measure: Measure) -> None:
    """Refuse an argument that the measure would not read."""
    own = measure.needs.arguments if measure.needs else ()
    for argument in columns.keys() - {*own, *REPORTED}:
        takes = f"{', '.join(own)}; or " if own else ""
        raise DataError(
            f"measure={measure.code!r} takes no argument {argument!r}.{suggest(argument, own)} "
            f"It takes {takes}{', '.join(REPORTED)}. Check the measure and the argument's name."
        )
    if columns.keys() & set(own) and columns.keys() & set(REPORTED):
        raise DataError(
            "Give either raw summaries or a reported estimate and interval, not both. For a sheet "
            "that mixes them, call escalc once for each kind, the second time with replace=False."
        )


def compute(
    table: Table, measure: Measure, zeros: ZeroCells, correct: bool, level: float
) -> Effects:
    """The effects of a table of raw summaries, or of reported estimates and intervals."""
    reader = Reader(table)
    if measure.needs is None or any(map(table.given, REPORTED)):
        return _from_interval(reader, measure, level)
    return from_summaries(measure.needs.read(reader), reader.unusable, measure, zeros, correct)


def from_summaries(
    summaries: Summaries, unusable: Notes, measure: Measure, zeros: ZeroCells, correct: bool = True
) -> Effects:
    """The effects of summaries that have been read and checked."""
    assert measure.formula is not None
    usable = ~any_of(unusable.values(), len(summaries.arrays[0]))
    dropped = usable & summaries.no_contrast & zeros.drop00
    usable &= ~dropped
    amounts = zeros.amounts(summaries, usable, measure.add)
    notes = unusable | {NO_CONTRAST: dropped, f"{amounts.max():g} added to each count": amounts > 0}
    options = {"correct": correct} if measure.corrects_bias else {}
    with np.errstate(all="ignore"):
        effect = measure.formula(summaries.plus(amounts), **options)
    return _finite(effect, usable, notes, measure)


def _finite(effect: Effect, usable: Mask, notes: Notes, measure: Measure) -> Effects:
    """Keep what could be computed: a row with no standard deviation still has a mean difference."""
    void = notes.get(EMPTY_GROUP, False) | notes.get(NO_CONTRAST, False) | np.isinf(effect.yi)
    yi = np.where(void, np.nan, effect.yi)
    undefined = void | np.isinf(effect.vi) | (effect.vi < 0) | (usable & np.isnan(yi))
    vi = np.where(undefined, np.nan, effect.vi)
    notes = notes | {NOT_COMPUTABLE: usable & np.isnan(yi + vi)}
    return Effects(yi, vi, {note: rows for note, rows in notes.items() if rows.any()}, measure)


def _from_interval(reader: Reader, measure: Measure, level: float) -> Effects:
    """se = (upper − lower) / 2z on the analysis scale (Altman and Bland 2011)."""
    table, forward = reader.table, measure.scale.forward
    if forward is None:
        raise DataError(f"{measure.code} cannot be found from an interval. Give the counts.")
    reported = np.array([reader.number(argument) for argument in REPORTED])
    estimate, lower, upper = map(table.name, REPORTED)

    def detail(i: int) -> str:
        return "{:g}, {:g} to {:g}".format(*reported[:, i])

    table.refuse(
        (reported[1] > reported[0]) | (reported[0] > reported[2]) | (reported[1] >= reported[2]),
        f"{estimate!r} is not within an interval from {lower!r} up to {upper!r}",
        "Check whether the columns are swapped, or the numbers rounded too far.",
        detail,
    )
    with np.errstate(all="ignore"):
        yi, low, high = transformed = forward(reported)
    usable = ~any_of(reader.unusable.values(), len(table))
    table.refuse(
        usable & ~np.isfinite(transformed).all(axis=0),
        f"{estimate!r} or its limits have no {measure.label}",
        f"Give the {measure.name} itself, untransformed, and not rounded to an end of its range.",
        detail,
    )
    # Rounding to two decimals explains a little asymmetry; a typing error or wrong scale, more.
    lopsided = usable & (np.abs(yi - (low + high) / 2) > 0.15 * (high - low))
    effect = Effect(yi, ((high - low) / (2 * critical(level))) ** 2)
    return _finite(effect, usable, reader.unusable | {LOPSIDED: lopsided}, measure)
