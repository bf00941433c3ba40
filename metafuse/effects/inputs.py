"""The kinds of summary that studies report, each read from a table and checked."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from metafuse.errors import DataError
from metafuse.numerics.arrays import Array, Mask
from metafuse.tables.columns import Column, Notes, Table

EMPTY_GROUP = "a group is empty"


class Reader:
    """Reads a table's columns and remembers which rows cannot be used, and why."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.unusable: Notes = {}

    def _seen(self, column: Column) -> Array:
        self.unusable[f"missing {column.name}"] = np.isnan(column.values)
        return column.values

    def _empty(self, rows: Mask) -> None:
        self.unusable[EMPTY_GROUP] = self.unusable.get(EMPTY_GROUP, False) | rows

    def number(self, argument: str) -> Array:
        """Any finite number."""
        return self._seen(self.table.column(argument))

    def nonnegative(self, argument: str, meaning: str) -> Array:
        """A count, a spread or the like."""
        return self._seen(self.table.nonnegative(argument, meaning))

    def size(self, argument: str, meaning: str = "A sample size") -> Array:
        """A sample size or a person-time. A row with none is unusable."""
        values = self.nonnegative(argument, meaning)
        self._empty(values == 0)
        return values

    def split(self, events: str, others: str, total: str) -> tuple[Array, Array]:
        """A group's events and non-events, the latter given outright or through the total."""
        table = self.table
        x = self.nonnegative(events, "A count")
        named = [argument for argument in (others, total) if table.given(argument)]
        sources = named or [argument for argument in (others, total) if table.has(argument)]
        if not sources:
            raise DataError(
                f"{events} needs {total} (the group's total) or {others} (its non-events). "
                "Set one of them to the column that holds it."
            )
        found = [
            self._rest_of(events, x, total)
            if argument == total
            else table.nonnegative(others, "A count").values
            for argument in sources
        ]
        table.refuse(
            np.abs(found[0] - found[-1]) > 1e-8 * (x + found[0]),
            f"{table.name(events)!r} plus {table.name(others)!r} is not {table.name(total)!r}",
            f"Correct the counts, or pass only the right one of {others} and {total}.",
            lambda i: f"{x[i]:g} + {found[0][i]:g} ≠ {x[i] + found[-1][i]:g}",
        )
        rest = self._seen(Column(table.name(sources[-1]), np.fmin(found[0], found[-1])))
        # A total is not missing just because the events are.
        self.unusable[f"missing {table.name(sources[-1])}"] &= ~np.isnan(x)
        self._empty(x + rest == 0)
        return x, rest

    def _rest_of(self, events: str, x: Array, total: str) -> Array:
        n = self.table.nonnegative(total, "A sample size")
        self.table.refuse(
            x > n.values,
            f"{self.table.name(events)!r} exceeds {n.name!r}",
            "Check whether the event and total columns are swapped.",
            lambda i: f"{x[i]:g} > {n.values[i]:g}",
        )
        return n.values - x

    def rate(self, events: str, time: str) -> tuple[Array, Array]:
        """A group's events and person-time."""
        x, t = self.nonnegative(events, "A count"), self.size(time, "A person-time")
        self.table.refuse(
            (x > 0) & (t == 0),
            f"{self.table.name(events)!r} has events but {self.table.name(time)!r} is 0",
            "Give the person-time, or leave it empty if it is unknown.",
        )
        return x, t


@dataclass(frozen=True)
class Summaries:
    """One kind of study summary, with an array for each quantity."""

    arguments: ClassVar[tuple[str, ...]]
    counts: ClassVar[tuple[str, ...]] = ()  # the fields that a zero-cell correction adds to

    @classmethod
    def read(cls, reader: Reader) -> Self:
        """Read and check the columns."""
        raise NotImplementedError

    @property
    def no_contrast(self) -> Mask:
        """Rows with no events in either group, or only events: those that ``drop00`` drops."""
        return np.zeros(len(self.arrays[0]), bool)

    @property
    def arrays(self) -> tuple[Array, ...]:
        """The fields, in order."""
        return tuple(vars(self).values())

    def take(self, rows: Mask) -> Self:
        """The chosen rows."""
        return type(self)(*(values[rows] for values in self.arrays))

    def plus(self, amount: Array) -> Self:
        """A copy with ``amount`` added to every count of each row."""
        return replace(self, **{name: getattr(self, name) + amount for name in self.counts})


@dataclass(frozen=True)
class TwoByTwo(Summaries):
    """Events and non-events: a and b in the first group, c and d in the second."""

    a: Array
    b: Array
    c: Array
    d: Array

    arguments = ("ai", "bi", "ci", "di", "n1i", "n2i")
    counts = ("a", "b", "c", "d")

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(*reader.split("ai", "bi", "n1i"), *reader.split("ci", "di", "n2i"))

    @property
    def n1(self) -> Array:
        return self.a + self.b

    @property
    def n2(self) -> Array:
        return self.c + self.d

    @property
    def no_contrast(self) -> Mask:
        return np.minimum(self.a + self.c, self.b + self.d) <= 0


@dataclass(frozen=True)
class TwoRates(Summaries):
    """Events and person-time in two groups."""

    x1: Array
    t1: Array
    x2: Array
    t2: Array

    arguments = ("x1i", "t1i", "x2i", "t2i")
    counts = ("x1", "x2")

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(*reader.rate("x1i", "t1i"), *reader.rate("x2i", "t2i"))

    @property
    def no_contrast(self) -> Mask:
        return self.x1 + self.x2 <= 0


@dataclass(frozen=True)
class Proportion(Summaries):
    """Events x and non-events m in one group."""

    x: Array
    m: Array

    arguments = ("xi", "mi", "ni")
    counts = ("x", "m")

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(*reader.split("xi", "mi", "ni"))

    @property
    def n(self) -> Array:
        return self.x + self.m


@dataclass(frozen=True)
class Rate(Summaries):
    """Events and person-time in one group."""

    x: Array
    t: Array

    arguments = ("xi", "ti")
    counts = ("x",)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(*reader.rate("xi", "ti"))


@dataclass(frozen=True)
class Mean(Summaries):
    """One group's mean, standard deviation and size."""

    m: Array
    sd: Array
    n: Array

    arguments = ("mi", "sdi", "ni")

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(*_group(reader, *cls.arguments))


@dataclass(frozen=True)
class TwoMeans(Summaries):
    """Two groups' means, standard deviations and sizes."""

    m1: Array
    sd1: Array
    n1: Array
    m2: Array
    sd2: Array
    n2: Array

    arguments = ("m1i", "sd1i", "n1i", "m2i", "sd2i", "n2i")

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(*_group(reader, *cls.arguments[:3]), *_group(reader, *cls.arguments[3:]))


@dataclass(frozen=True)
class Correlation(Summaries):
    """A correlation coefficient and its sample size."""

    r: Array
    n: Array

    arguments = ("ri", "ni")

    @classmethod
    def read(cls, reader: Reader) -> Self:
        r = reader.number("ri")
        reader.table.refuse(
            np.abs(r) > 1,
            f"{reader.table.name('ri')!r} is outside −1 to 1",
            "Give the correlation itself, not a percentage or Fisher's z.",
            lambda i: f"{r[i]:g}",
        )
        return cls(r, reader.size("ni"))


def _group(reader: Reader, mean: str, sd: str, n: str) -> tuple[Array, Array, Array]:
    return reader.number(mean), reader.nonnegative(sd, "A standard deviation"), reader.size(n)
