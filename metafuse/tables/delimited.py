"""From the bytes of a delimited text file to a grid of text cells."""

import codecs
import csv
import io
from collections import Counter

import pandas as pd

from metafuse.errors import DataError, count

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = "\t;,|"
_TOTALS = {"total", "totals", "subtotal", "grand total", "sum", "overall", "pooled"}
_SAMPLE = 200  # records from which the delimiter is chosen

Record = tuple[int, list[str]]  # a line number and the cells that start there


def decode(raw: bytes, encoding: str | None) -> str:
    """Text by the byte-order mark, or else ``encoding``, or else UTF-8. No code page is guessed."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and encoding is None and raw[:2].count(0) == 1:
        marked = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not known. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        text = "\0" if b"\0" in raw else ""
        if not text:
            raise DataError(
                f"Line {line} is not {error.encoding} text. Save the file as UTF-8, or set "
                "encoding (files from Windows in western Europe and the Americas are 'cp1252')."
            ) from None
    if "\0" in text:
        raise DataError("This is not a text file. Save the sheet as CSV.")
    return text.rstrip("\x1a")


def split(text: str) -> tuple[pd.DataFrame, str]:
    """The stripped cells, indexed by line number, and the delimiter."""
    first, _, rest = text.partition("\n")
    if first.strip().lower().startswith("sep=") and len(first.rstrip("\r")) == 5:
        delimiter, text = first[4], "\n" + rest
    else:
        delimiter = max(_DELIMITERS, key=lambda candidate: _regularity(text, candidate))
    return _grid(_records(text, delimiter, strict=True)), delimiter


def _records(text: str, delimiter: str, strict: bool, limit: int | None = None) -> list[Record]:
    """The records that are not blank."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    records: list[Record] = []
    start = 1
    try:
        for row in reader:
            if strict and any(cell.count(delimiter) > 1 and "\n" in cell for cell in row[-1:]):
                raise csv.Error("a quotation mark is never closed")
            if any(cells := [cell.strip() for cell in row]):
                records.append((start, cells))
            if len(records) == limit:
                break
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {start} cannot be read: {error}. Check its quotes.") from None
    return records


def _regularity(text: str, delimiter: str) -> float:
    """The share of records that the delimiter cuts into the usual number of cells, if above 1."""
    widths = [len(cells) for _, cells in _records(text, delimiter, strict=False, limit=_SAMPLE)]
    usual = Counter(width for width in widths if width > 1).most_common(1)
    return usual[0][1] / len(widths) if usual else 0.0


def _grid(records: list[Record]) -> pd.DataFrame:
    """The table under the header. Rows above it with one filled cell are titles."""
    start = next((i for i, (_, cells) in enumerate(records) if sum(map(bool, cells)) > 1), 0)
    if len(records) < start + 2:
        raise DataError("The file has no studies. It needs a header, then a row for each study.")
    (top, header), body = records[start], records[start + 1 :]
    width = max(j for j, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise DataError(
                f"Line {line} has {count(len(cells), 'cell')}, but the header on line {top} has "
                f"{width}. Quote any text that holds the delimiter, and remove any footnotes."
            )
        if any(cell.lower().rstrip(":") in _TOTALS for cell in cells[:1]):
            raise DataError(
                f"Line {line} starts with {cells[0]!r}, so it seems to sum up the studies and "
                "would count them twice. Remove it, or rename it if it is a study."
            )
    names = [name or f"column{j + 1}" for j, name in enumerate(header[:width])]
    for name, times in Counter(names).items():
        if times > 1:
            raise DataError(f"Line {top} has {times} columns called {name!r}. Rename all but one.")
    index = pd.Index([line for line, _ in body], name="line")
    return pd.DataFrame([cells[:width] for _, cells in body], index, names, dtype=object)
