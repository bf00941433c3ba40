"""The effects behind a model: given as yi with vi or sei, or computed from raw columns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from metafuse.effects.compute import Effects, ZeroCells, any_of, check_arguments, compute
from metafuse.effects.escalc import warn_of_doubtful
from metafuse.effects.measures import Measure, find_measure
from metafuse.effects.provenance import recall
from metafuse.errors import DataError
from metafuse.numerics.arrays import Array
from metafuse.tables.columns import Table

_GIVEN = ("yi", "vi", "sei")


def read_effects(
    table: Table, code: str | None, columns: Mapping[str, object], zeros: ZeroCells, correct: bool
) -> Effects:
    """The effects that the arguments of a model describe."""
    measure = find_measure("GEN" if code is None else code)
    named = [argument for argument in _GIVEN if table.given(argument)]
    if code is None and columns.keys() - {"estimate", "ci_lb", "ci_ub"}:
        raise DataError(
            f"{', '.join(columns)}: not an option of this function. For raw columns, also say "
            "which effect to compute, as in measure='OR'."
        )
    check_arguments(columns, measure)
    if named and columns:
        raise DataError(f"Give either {' and '.join(named)} or {', '.join(columns)}, not both.")
    untouched = zeros == ZeroCells() and correct
    raw = measure.needs is not None and table.has(measure.needs.arguments[0])
    if not columns and (named or code is None or (table.has("yi") and not raw)):
        if not untouched:
            raise DataError(
                "add, to, drop00 and correct apply to raw columns, not to yi. "
                "Pass them to escalc, or give measure and the raw columns here."
            )
        return _labelled(_given(table), measure)
    effects = compute(table, measure, zeros, correct, level=0.95)
    if not columns and untouched and table.has("yi") and (table.has("vi") or table.has("sei")):
        return _either(table, _given(table), effects)
    warn_of_doubtful(table, effects)
    return effects


def _either(table: Table, given: Effects, computed: Effects) -> Effects:
    """Choose between yi and raw columns when the table has both and the user named neither."""
    if given.measure.code != "GEN":
        return given if given.measure == computed.measure else computed
    table.refuse(
        (np.abs(given.yi - computed.yi) > 0.01 * np.sqrt(computed.vi))
        | (np.abs(given.vi - computed.vi) > 0.05 * computed.vi)
        | (given.complete & ~computed.complete),
        f"yi and vi are not the {computed.measure.label} of the raw columns",
        "Say which to use: pass yi='yi', or name the raw columns.",
    )
    return computed


def _labelled(effects: Effects, measure: Measure) -> Effects:
    if measure.code == "GEN":
        return effects
    if effects.measure.code not in ("GEN", measure.code):
        raise DataError(
            f"yi holds {effects.measure.code}, but measure={measure.code!r}. "
            "Leave measure out, or give the raw columns to compute it from."
        )
    return replace(effects, measure=measure)


def _given(table: Table) -> Effects:
    yi, (name, vi) = table.column("yi"), _variances(table)
    effects = recall(table.data, yi.values, vi)
    unexplained = ~any_of(effects.notes.values(), len(table))
    missing = {
        f"missing {yi.name}": np.isnan(yi.values) & unexplained,
        f"missing {name}": np.isnan(vi) & unexplained,
    }
    return replace(effects, notes=effects.notes | missing)


def _variances(table: Table) -> tuple[str, Array]:
    if table.given("vi") and table.given("sei"):
        raise DataError("Both vi and sei were given. Give only one: vi is sei squared.")
    if table.given("sei") or (table.has("sei") and not table.has("vi")):
        return table.name("sei"), table.nonnegative("sei", "A standard error").values ** 2
    if not table.has("vi"):
        raise DataError(
            "No sampling variances were given. Set vi to their column, or sei to standard errors."
        )
    vi = table.nonnegative("vi", "A variance")
    if not table.given("vi") and table.has("sei"):
        sei = table.column("sei").values
        table.refuse(
            (np.abs(sei**2 - vi.values) > 0.1 * vi.values) | (np.isnan(vi.values) & (sei > 0)),
            "The columns 'vi' and 'sei' disagree",
            "Say which to use, with vi='vi' or sei='sei'.",
        )
    return vi.name, vi.values
