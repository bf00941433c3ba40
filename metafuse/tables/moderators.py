"""Moderators, from a formula, column names or an array, to a design matrix of full rank."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from metafuse.errors import DataError, count, warn
from metafuse.numerics.arrays import Array, Mask, floats
from metafuse.tables.columns import Notes, Table, parse_numbers
from metafuse.tables.formula import CONTEXT, formula_errors, parse

Mods: TypeAlias = "str | Sequence[str] | pd.DataFrame | pd.Series[Any] | ArrayLike"

INTERCEPT = "intrcpt"
_COLLINEAR = 1e-9  # what is left of a term, relative to its size, after the terms before it


@dataclass(frozen=True)
class Design:
    """The model's terms, and the recipe that builds them for new studies."""

    names: tuple[str, ...]
    x: Array  # (p, k)
    spec: Any = None  # formulaic's ModelSpec
    kept: tuple[int, ...] = (0,)  # the recipe's columns that were not redundant
    aliases: Array | None = None  # every column of the recipe, as a combination of those kept
    redundant: tuple[str, ...] = ()
    variables: Mapping[str, bool] = field(default_factory=dict)  # whether each is a factor

    @classmethod
    def intercept(cls, k: int) -> "Design":
        """The design with no moderators."""
        return cls((INTERCEPT,), np.ones((1, k)))

    @property
    def has_moderators(self) -> bool:
        """Whether there is any term but the intercept."""
        return self.names != (INTERCEPT,)

    def at(self, newmods: "Mods | Mapping[str, Any]") -> tuple["pd.Index[Any]", Array]:
        """The index and the (p, n) design of new studies."""
        table = Table(_new_frame(newmods, list(self.variables)), {})
        frame = pd.DataFrame(
            {
                name: _variable(table, name, "newmods", True)
                if is_factor
                else table.numbers(name, table.lookup(name, "newmods")).values
                for name, is_factor in self.variables.items()
            }
        )
        table.refuse(frame.isna().any(axis=1).to_numpy(), "newmods is incomplete", "Fill it in.")
        with formula_errors("newmods does not fit the model"):
            full = floats(self.spec.get_model_matrix(frame, context=CONTEXT)).T
        _require_finite(table, full, self.spec.column_names, np.ones(len(table), bool))
        x = full[list(self.kept)]
        if self.aliases is not None:
            size = np.abs(self.aliases) @ np.abs(x) + np.abs(full) + np.abs(self.aliases).max()
            table.refuse(
                (np.abs(self.aliases @ x - full) > 1e-7 * size).any(axis=0),
                "The studies cannot tell the effect for newmods",
                f"It depends on a term dropped as redundant: {', '.join(self.redundant)}.",
            )
        return table.index, x


class Moderators:
    """Moderators as given, before it is known which rows will be used."""

    def __init__(self, table: Table, mods: Mods) -> None:
        self.table = table
        text, source = _as_formula(table, mods)
        self.formula, variables, factors = parse(text, () if source.data is None else source.data)
        columns = {name: _variable(source, name, "mods", name in factors) for name in variables}
        self.frame = pd.DataFrame(columns, index=range(len(table)))

    def missing(self) -> Notes:
        """The rows that lack each moderator."""
        return {f"missing {name}": column.isna().to_numpy() for name, column in self.frame.items()}

    def design(self, used: Mask) -> Design:
        """The design for the rows in use. Factor levels and centring come from these alone."""
        frame = self.frame[used].apply(_drop_unused_levels)
        with formula_errors("mods cannot be evaluated"):
            matrix = self.formula.get_model_matrix(frame, context=CONTEXT, na_action="ignore")
            full = floats(matrix).T
        names = [INTERCEPT if name == "Intercept" else name for name in matrix.columns]
        _require_finite(self.table, full, names, used)
        for name, column in frame.items():
            if column.dtype == "category":
                _warn_of_odd_levels(name, column.cat.categories)
        kept = _independent(full)
        if not kept:
            raise DataError("mods leaves no term to estimate. Keep the intercept, or add a term.")
        redundant = tuple(name for j, name in enumerate(names) if j not in kept)
        aliases = floats(np.linalg.lstsq(full[kept].T, full.T)[0].T) if redundant else None
        terms = tuple(names[j] for j in kept)
        variables = {str(name): column.dtype == "category" for name, column in frame.items()}
        spec = matrix.model_spec
        return Design(terms, full[kept], spec, tuple(kept), aliases, redundant, variables)


def _as_formula(table: Table, mods: Mods) -> tuple[str, Table]:
    """Any way of giving moderators as a formula, and the table that it refers to."""
    if isinstance(mods, str):
        if table.data is None:
            raise DataError(
                "A formula needs a DataFrame. Pass one first, or give mods as an array."
            )
        return (f"~ `{mods}`" if mods in table.data.columns else mods), table
    if isinstance(mods, list | tuple) and table.data is not None and _all_columns(mods, table):
        return "~ " + " + ".join(f"`{name}`" for name in mods), table
    if isinstance(mods, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(mods).iloc[table.positions(mods.index, "mods")]
    else:
        frame = pd.DataFrame(mods if np.ndim(mods) else [mods])  # type: ignore[arg-type]
    if len(frame) != len(table):
        raise DataError(
            f"mods has {count(len(frame), 'row')}, but the data have {len(table)}. "
            "Give one row for each study, or the names of columns."
        )
    frame = _named(frame).set_axis(table.index)
    return "~ " + " + ".join(f"`{name}`" for name in frame), Table(frame, {"slab": table.labels})


def _all_columns(mods: Sequence[Any], table: Table) -> bool:
    """Whether a list holds names of columns, and not one level of a factor for each row."""
    if not mods or not all(isinstance(name, str) for name in mods):
        return False
    return len(mods) != len(table) or all(table.has(name) for name in mods)


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    """Columns without names are called mods, or mods1, mods2 and so on, as in metafor."""
    defaults = ["mods"] if frame.shape[1] == 1 else [f"mods{j + 1}" for j in range(frame.shape[1])]
    names = [n if isinstance(n, str) else d for n, d in zip(frame.columns, defaults, strict=True)]
    return frame.set_axis(names, axis=1)


def _new_frame(newmods: "Mods | Mapping[str, Any]", variables: list[str]) -> pd.DataFrame:
    if isinstance(newmods, pd.DataFrame):
        return newmods
    if isinstance(newmods, Mapping):
        single = all(np.ndim(values) == 0 for values in newmods.values())
        with formula_errors("newmods is not a table"):
            return pd.DataFrame([newmods] if single else dict(newmods))
    if len(variables) == 1 and np.ndim(newmods) < 2:
        values = newmods if isinstance(newmods, pd.Series) else np.atleast_1d(newmods)
        return pd.DataFrame({variables[0]: values})
    frame = _named(pd.DataFrame(np.atleast_2d(newmods)))
    if sorted(frame.columns) != variables:
        raise DataError(f"Give newmods as a DataFrame or a dict of: {', '.join(variables)}.")
    return frame


def _variable(table: Table, name: str, argument: str, is_factor: bool) -> Any:
    """A column as floats or as a factor."""
    series = table.lookup(name, argument)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array
    if series.dtype.kind in "fiubmM":
        values = table.numbers(name, series).values
        whole = is_factor and np.array_equal(values, np.round(values), equal_nan=True)
        return pd.Categorical(pd.Series(values).astype("Int64")) if whole else values
    values, text = parse_numbers(series)
    if not text.any() and not is_factor:
        return values
    # One 'NR' among doses must not silently turn the doses into a factor.
    if not is_factor and np.isfinite(values).sum() >= text.sum():
        table.refuse(
            text,
            f"{name!r} has text among numbers",
            f"Correct or empty these cells. If it is a factor, write factor({name}).",
            lambda i: repr(series.iloc[i]),
        )
    cells = series.astype(object).map(
        lambda c: normalize("NFC", str(c)).strip(), na_action="ignore"
    )
    return pd.Categorical([cell or None for cell in cells])


def _warn_of_odd_levels(name: object, levels: "pd.Index[Any]") -> None:
    if len(levels) == 1:
        warn(f"{name!r} is the same in every study used, so it explains nothing.")
    spellings = defaultdict(list)
    for level in levels:
        spellings[normalize("NFKC", str(level)).casefold().rstrip(".")].append(repr(level))
    for alike in spellings.values():
        if len(alike) > 1:
            warn(f"{name!r} has separate levels {' and '.join(alike)}. Check their spelling.")


def _drop_unused_levels(column: "pd.Series[Any]") -> "pd.Series[Any]":
    return column.cat.remove_unused_categories() if column.dtype == "category" else column


def _require_finite(table: Table, x: Array, names: Sequence[str], used: Mask) -> None:
    for name, term in zip(names, x, strict=True):
        bad = np.zeros(len(table), bool)
        bad[used] = ~np.isfinite(term)
        table.refuse(bad, f"The term {name} is not finite", "Change the term, or drop the rows.")


def _independent(x: Array) -> list[int]:
    """The terms that are not combinations of earlier ones."""
    kept: list[int] = []
    basis = np.empty((0, x.shape[1]))
    for j, term in enumerate(x):
        rest = term - (basis @ term) @ basis
        rest -= (basis @ rest) @ basis
        if np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(term):
            kept.append(j)
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return kept
