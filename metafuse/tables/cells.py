"""From text cells to numbers, without guessing what a comma or a point means."""

import re
from typing import Any

import numpy as np
import pandas as pd

from metafuse.errors import DataError
from metafuse.tables.columns import LABEL_COLUMNS

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "nr", ".", "-", "–", "—"}
_OTHER = {".": ",", ",": "."}


def _grammar(decimal: str) -> re.Pattern[str]:
    """Numbers with this decimal mark, and perhaps the other mark or a space between thousands."""
    group, mark = f"[{_OTHER[decimal]} \u00a0\u202f'’]", re.escape(decimal)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+−]?[0-9]+)?")


_GRAMMARS = {decimal: _grammar(decimal) for decimal in _OTHER}


def _number(cell: str, decimal: str) -> float | None:
    if not _GRAMMARS[decimal].fullmatch(cell):
        return None
    digits = re.sub(rf"[^-+0-9eE{decimal}]", "", cell.replace("−", "-"))
    return float(digits.replace(",", "."))


def convert(cells: pd.DataFrame, decimal: str | None, delimiter: str) -> pd.DataFrame:
    """Each column as numbers if all its cells are numbers or missing, and otherwise as text."""
    if decimal not in (None, *_OTHER):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    labels = [name for name in cells if str(name).lower() in LABEL_COLUMNS]
    mark = decimal or _decimal_mark(cells.drop(columns=labels), delimiter)
    columns = {
        name: column.where(column != "") if name in labels else _column(column, mark)
        for name, column in cells.items()
    }
    return pd.DataFrame(columns).infer_objects()


def _decimal_mark(cells: pd.DataFrame, delimiter: str) -> str:
    """The mark that the file's unambiguous numbers use."""
    shown: set[str] = set()
    doubts: dict[str, str] = {}
    for name, column in cells.items():
        marked = column[column.str.contains("[.,]")].drop_duplicates()
        readings = [
            (line, cell, _number(cell, "."), _number(cell, ",")) for line, cell in marked.items()
        ]
        # A column of text, such as '1,2' among names, says nothing about numbers.
        if not all(map(_could_be_number, column.unique())):
            continue
        for line, cell, point, comma in readings:
            if point is not None and comma is not None:
                doubts.setdefault("," if "," in cell else ".", f"{cell!r} ({name!r}, line {line})")
            elif point is not None or comma is not None:
                shown.add("." if comma is None else ",")
    # Where commas or tabs part the cells and no number has a comma, a point is a decimal point.
    if not shown and delimiter != ";" and "," not in doubts:
        return "."
    if len(shown) != 1 and doubts:
        raise DataError(
            f"{next(iter(doubts.values()))} could be a decimal or a number in the thousands. "
            "Set decimal to '.' or ',' to say which is the decimal mark."
        )
    return "," if shown == {","} else "."


def _could_be_number(cell: str) -> bool:
    return cell.lower() in _MISSING or any(rule.fullmatch(cell) for rule in _GRAMMARS.values())


def _column(column: "pd.Series[Any]", decimal: str) -> "pd.Series[Any]":
    read = {c: np.nan if c.lower() in _MISSING else _number(c, decimal) for c in column.unique()}
    if None in read.values():
        numbers = sum(value is not None and value == value for value in read.values())
        if numbers < list(read.values()).count(None):
            return column.where(~column.isin(["", "NA"]))
        # Mostly numbers: keep them as such, so that a later error names only the stray cells.
        return column.map(lambda cell: cell if read[cell] is None else read[cell])
    values = column.map(read).astype(float)
    whole = ((values == values.round()) & (values.abs() < 2**53)).all()
    return values.astype("int64") if whole else values
