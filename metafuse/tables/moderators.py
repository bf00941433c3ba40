"""Moderators, from a formula, column names or an array, to a design matrix of full rank."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from metafuse.errors import DataError, count, warn
from metafuse.numerics.arrays import Array, Mask, floats
from metafuse.tables.columns import Notes, Table, parse_numbers

Mods: TypeAlias = "str | Sequence[str] | pd.DataFrame | pd.Series[Any] | ArrayLike"

INTERCEPT = "intrcpt"
_COLLINEAR = 1e-9  # what is left of a term, relative to its size, after the terms before it
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


@dataclass(frozen=True)
class Design:
    """The model's terms, and the recipe that builds them for new studies."""

    names: tuple[str, ...]
    x: Array  # (p, k)
    spec: Any = None  # formulaic's ModelSpec
    kept: tuple[int, ...] = (0,)  # the recipe's columns that were not redundant
    aliases: Array | None = None  # every column of the recipe, as a combination of those kept
    redundant: tuple[str, ...] = ()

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
        variables = sorted(self.spec.variables_by_source.get("data", ()))
        table = Table(_new_frame(newmods, variables), {})
        frame = _variables(table, variables, "newmods", set(variables))
        table.refuse(frame.isna().any(axis=1).to_numpy(), "newmods is incomplete", "Fill it in.")
        with _formula_errors("newmods does not fit the model"):
            full = floats(self.spec.get_model_matrix(frame, context=_CONTEXT)).T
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
        from formulaic import Formula

        self.table = table
        text, source = _as_formula(table, mods)
        with _formula_errors(f"mods={text!r} is not a formula"):
            self.formula: Any = Formula(_from_r(text))
            variables = sorted(map(str, self.formula.required_variables - _CONTEXT.keys()))
        if hasattr(self.formula, "lhs") or isinstance(self.formula, tuple) or "|" in text:
            raise DataError(f"mods={text!r} must have only a right side, as in '~ dose + design'.")
        declared = set(re.findall(r"\b(?:C|factor)\(\s*`?([^`,()]+?)`?\s*[,)]", text))
        self.frame = _variables(source, variables, "mods", declared)

    def missing(self) -> Notes:
        """The rows that lack each moderator."""
        return {f"missing {name}": column.isna().to_numpy() for name, column in self.frame.items()}

    def design(self, used: Mask) -> Design:
        """The design for the rows in use. Factor levels and centring come from these alone."""
        frame = self.frame[used].apply(_drop_unused_levels)
        with _formula_errors("mods cannot be evaluated"):
            matrix = self.formula.get_model_matrix(frame, context=_CONTEXT, na_action="ignore")
            full = floats(matrix).T
        names = [INTERCEPT if name == "Intercept" else name for name in matrix.columns]
        _require_finite(self.table, full, names, used)
        for name, column in frame.items():
            if column.dtype == "category" and len(column.cat.categories) == 1:
                warn(f"{name!r} is the same in every study used, so it explains nothing.")
        kept = _independent(full)
        if not kept:
            raise DataError("mods leaves no term to estimate. Keep the intercept, or add a term.")
        redundant = tuple(name for j, name in enumerate(names) if j not in kept)
        aliases = np.linalg.lstsq(full[kept].T, full.T)[0].T if redundant else None
        terms = tuple(names[j] for j in kept)
        return Design(terms, full[kept], matrix.model_spec, tuple(kept), aliases, redundant)


def _factor(*args: Any, **kwargs: Any) -> Any:
    from formulaic.transforms.contrasts import C

    return C(*args, **kwargs)


_CONTEXT = {"factor": _factor, "sqrt": np.sqrt, "abs": np.abs}


def _from_r(formula: str) -> str:
    """Read ^ inside a call, as in I(dose^2), as R's power and not as Python's exclusive or."""
    masked = _QUOTED.sub(lambda match: "_" * len(match[0]), formula)
    in_call, characters = [False], list(formula)
    for i, character in enumerate(masked):
        if character in "({":
            called = character == "{" or bool(re.search(r"\w\s*$", masked[:i]))
            in_call.append(in_call[-1] or called)
        elif character in ")}" and len(in_call) > 1:
            in_call.pop()
        elif character == "^" and in_call[-1]:
            characters[i] = "**"
    return "".join(characters)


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
        with _formula_errors("newmods is not a table"):
            return pd.DataFrame([newmods] if single else dict(newmods))
    if len(variables) == 1 and np.ndim(newmods) < 2:
        values = newmods if isinstance(newmods, pd.Series) else np.atleast_1d(newmods)
        return pd.DataFrame({variables[0]: values})
    frame = _named(pd.DataFrame(np.atleast_2d(newmods)))
    if sorted(frame.columns) != variables:
        raise DataError(f"Give newmods as a DataFrame or a dict of: {', '.join(variables)}.")
    return frame


def _variables(table: Table, names: list[str], argument: str, declared: set[str]) -> pd.DataFrame:
    """The named columns as floats or factors, on a plain index."""
    columns = {name: _variable(table, name, argument, name in declared) for name in names}
    return pd.DataFrame(columns, index=range(len(table)))


def _variable(table: Table, name: str, argument: str, declared: bool) -> Any:
    series = table.lookup(name, argument)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array
    if series.dtype.kind in "iu" and declared:
        return np.array(series.astype(object).where(series.notna(), None).tolist())
    if series.dtype.kind in "fiubmM":
        return table.numbers(name, series).values
    values, text = parse_numbers(series)
    if not text.any() and not declared:
        return values
    # One 'NR' among doses must not silently turn the doses into a factor.
    if not declared and np.isfinite(values).sum() >= text.sum():
        table.refuse(
            text,
            f"{name!r} has text among numbers",
            f"Correct or empty these cells. If it is a factor, write factor({name}).",
            lambda i: repr(series.iloc[i]),
        )
    cells = series.astype(object).map(lambda cell: str(cell).strip() or None, na_action="ignore")
    return pd.Categorical(cells.tolist())


def _drop_unused_levels(column: "pd.Series[Any]") -> "pd.Series[Any]":
    if column.dtype == "category":
        return column.cat.remove_unused_categories()
    return column.infer_objects()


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


@contextmanager
def _formula_errors(problem: str) -> Iterator[None]:
    """formulaic's many errors, and its warning of an unknown factor level, as DataError."""
    import warnings

    from formulaic.errors import DataMismatchWarning, FormulaicError

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
            raise DataError(f"{problem}: {str(error).splitlines()[0]}") from error
