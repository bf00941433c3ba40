"""A parity case, and how its two answers are compared."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

import metafuse as mf

CLOSED_FORM = 1e-10


@dataclass(frozen=True)
class Data:
    """A table, as the R expression that makes it."""

    name: str
    r: str
    needs: Mapping[str, str] = field(default_factory=dict)
    live_only: bool = field(default=False, kw_only=True)  # a table that is not ours to record


@dataclass(frozen=True)
class Case:
    """One analysis of one table in both languages. Each call returns named numbers.

    The Python call takes the table; the R call finds it in ``d``. ``needs`` gives the oldest
    version of each R package for which the case holds.
    """

    function: str
    name: str
    data: Data
    python: Callable
    r: str
    tolerance: float = CLOSED_FORM
    needs: Mapping[str, str] = field(default_factory=lambda: {"metafor": "3.8"})

    @property
    def id(self):
        return f"{self.function}/{self.data.name}/{self.name}"

    @property
    def packages(self):
        return {**self.needs, **self.data.needs}

    @property
    def digest(self):
        """Changes whenever a recorded answer would be out of date."""
        return hashlib.sha256(f"{self.data.r}\n{self.r}".encode()).hexdigest()[:12]

    def ours(self, table):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mf.MetafuseWarning)
            return self.python(table.copy())


@dataclass(frozen=True)
class Divergence:
    """A case in which metafuse does not follow R. ``truth`` is found apart from both."""

    title: str
    explanation: str
    case: Case
    truth: Callable

    def answers(self, r):
        """metafuse's answer, R's and the true one, the last with R's units."""
        table, theirs = r.table(self.case), r.answer(self.case)
        truth = self.truth(table)
        units = {f"unit.{name}": theirs.get(f"unit.{name}", 1.0) for name in truth}
        return self.case.ours(table), theirs, truth | units


def differences(ours, theirs):
    """The largest difference in each field that R reports, relative to the data's scale.

    A number is compared relative to its own size, unless it is smaller than the natural unit that
    R sends with it under ``unit.<field>`` (1 if none). P-values are compared as logarithms.
    """
    return {
        name: _difference(name, ours[name], expected, theirs.get(f"unit.{name}", 1.0))
        for name, expected in theirs.items()
        if not name.startswith("unit.")
    }


def _difference(name, ours, theirs, unit):
    a, b = (np.ravel(np.asarray(x, dtype=float)) for x in (ours, theirs))
    if a.shape != b.shape:
        return np.inf
    with np.errstate(all="ignore"):
        if name in ("pval", "QEp", "QMp", "COp", "MHp", "BDp", "TAp"):
            a, b = (np.log(np.maximum(x, 1e-300)) for x in (a, b))
        gap = np.abs(a - b) / np.fmax(np.abs(b), np.asarray(unit, dtype=float))
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return float(np.max(np.where(same, 0, np.where(np.isnan(gap), np.inf, gap)), initial=0))
