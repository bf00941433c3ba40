"""What a fusion returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from metafuse.cd.curve import Curve
from metafuse.cd.joint import Likelihood
from metafuse.cd.shape import Shape
from metafuse.numerics.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Fusion(Curve):
    """A fused curve, which can itself be a source.

    Attributes:
        sources: What was fused.
    """

    sources: tuple[Curve | Likelihood, ...] = ()
    _parameters: dict[str, float] = field(default_factory=dict)

    @property
    def parameters(self) -> "pd.Series[float]":
        """The best value of every parameter, with the focus at its estimate."""
        return pd.Series(self._parameters, name="estimate", dtype=float)


class Fused(NamedTuple):
    """A fusion by the Wilks approximation, and the means to do better."""

    shape: Shape
    name: str
    parameters: dict[str, float]
    notes: list[str]
    # deviances(focus, draws, seed) simulates the deviance, if every source can be simulated.
    deviances: Callable[[float, int, int], Array] | None = None
