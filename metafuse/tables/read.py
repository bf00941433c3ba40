"""read_table: a file in, a DataFrame out."""

import os
import sys
from pathlib import Path

import pandas as pd

from metafuse.errors import DataError
from metafuse.tables.cells import convert
from metafuse.tables.delimited import decode, split


def read_table(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Read a table of studies from a delimited text file. What is ambiguous is an error.

    The delimiter may be a comma, semicolon, tab or bar. docs/files.md lists the rules.

    Args:
        path: The file, or "-" for standard input.
        encoding: The encoding, if it is neither UTF-8 nor UTF-16.
        decimal: The decimal mark, "." or ",", if the file's numbers do not show it.

    Example:
        >>> import metafuse as mf
        >>> mf.read_table("data/bcg.csv").shape
        (13, 8)
    """
    return read_by_line(path, encoding, decimal).reset_index(drop=True)


def read_by_line(
    path: str | os.PathLike[str], encoding: str | None, decimal: str | None
) -> pd.DataFrame:
    """The table indexed by line number, so that messages can point into the file."""
    try:
        raw = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    try:
        cells, delimiter = split(decode(raw, encoding))
        return convert(cells, decimal, delimiter)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
