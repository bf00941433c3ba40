"""What became of each input row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from metafuse.effects.compute import Effects
from metafuse.errors import DataError, warn
from metafuse.numerics.arrays import Array, Mask
from metafuse.tables.columns import Notes, Table, join_notes


@dataclass(frozen=True)
class Rows:
    """Each input row's effect and weight, and what was done to it."""

    index: "pd.Index[Any]"
    yi: Array
    vi: Array
    weight: Array
    used: Mask
    notes: Notes

    @classmethod
    def of(cls, table: Table, effects: Effects, used: Mask, weights: Array) -> "Rows":
        """The record of a fit in which the rows used had these weights."""
        percent = np.zeros(len(table))
        percent[used] = 100 * weights / weights.sum()
        notes = {note: rows for note, rows in effects.notes.items() if rows.any()}
        return cls(table.index, effects.yi, effects.vi, percent, used, notes)

    def to_frame(self) -> pd.DataFrame:
        """The table behind ``fit.studies``."""
        columns = {"yi": self.yi, "vi": self.vi, "weight": self.weight, "used": self.used}
        return pd.DataFrame(
            columns | {"note": join_notes(self.notes, len(self.used))}, index=self.index
        )


def report_dropped(table: Table, used: Mask, notes: Notes) -> None:
    """Warn of the rows that a fit leaves out, or raise if it leaves out all of them."""
    if used.all():
        return
    reasons = join_notes({note: rows & ~used for note, rows in notes.items()}, len(table))
    dropped = table.describe(~used, reasons.__getitem__)
    if not used.any():
        raise DataError(f"No study can be used. Fill in or correct {dropped}.")
    warn(f"Dropped {dropped}.")


def require_computable(table: Table, effects: Effects, used: Mask) -> None:
    """Refuse effects that cannot be weighted by their precision."""
    table.refuse(
        used & (effects.vi == 0),
        "The sampling variance is 0",
        "No study is infinitely precise. Correct it (for counts, with add), or drop the row.",
    )
    table.refuse(
        used & ((effects.vi < 1e-80) | (effects.vi > 1e80) | (np.abs(effects.yi) > 1e40)),
        "The effect or its variance is too extreme to compute with",
        "Express the effects in units that bring them nearer to 1.",
    )
