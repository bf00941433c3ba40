"""The general recipe for combining confidence distributions (Singh, Xie and Strawderman 2005).

At the true value each Cⱼ(θ) is uniform, so for a law F the sum Σ wⱼF⁻¹(Cⱼ(θ)) has a known law G,
and C(θ) = G(Σ wⱼF⁻¹(Cⱼ(θ))) is a confidence distribution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from metafuse.cd.pivots import wald
from metafuse.cd.shape import Shape
from metafuse.errors import DataError
from metafuse.numerics.arrays import Array, Function, dot, floats, in_chunks
from metafuse.numerics.axis import Axis
from metafuse.numerics.laplace import laplace_quantile, laplace_sum_score
from metafuse.numerics.tails import critical

_ROUNDING = 1e-12


class Link(NamedTuple):
    """A law F, on the scale of normal scores, in which neither tail rounds to 0 or 1."""

    name: str
    quantile: Function  # F⁻¹(Φ(z))
    sum_score: Callable[[Array, Array], Array]  # Φ⁻¹(G(x)), given the weights


NORMAL = Link("normal", lambda z: z, lambda x, w: x / np.linalg.norm(w))
LAPLACE = Link("Laplace", laplace_quantile, laplace_sum_score)
LINKS = {"inverse-normal-cdf": NORMAL, "inverse-laplace-cdf": LAPLACE}


@dataclass(frozen=True)
class Studies:
    """k confidence distributions for one parameter; normal ones, unless ``shapes`` is given."""

    centre: Array
    se: Array
    tau2: float = 0.0
    shapes: tuple[Shape, ...] = ()

    @classmethod
    def of(cls, shapes: Sequence[Shape]) -> "Studies":
        """Any curves. As in gmeta, each one's ``se`` is its interquartile range / 1.349."""
        z = critical(0.5)
        low, high = floats([shape.points(floats([-z, z])) for shape in shapes]).T
        with np.errstate(invalid="ignore"):
            se = np.where(np.isfinite(high - low), (high - low) / (2 * z), np.inf)
        return cls(floats([shape.estimate for shape in shapes]), se, shapes=tuple(shapes))

    def take(self, which: Sequence[int]) -> "Studies":
        """Some of the studies."""
        shapes = tuple(self.shapes[j] for j in which) if self.shapes else ()
        return Studies(self.centre[which], self.se[which], self.tau2, shapes)

    @property
    def spread(self) -> Array:
        """σ = √(se² + τ²)."""
        return floats(np.hypot(self.se, np.sqrt(self.tau2)))

    def scores(self, x: Array) -> Array:
        """Φ⁻¹(Cⱼ(x)), with a row for each x and a column for each study."""
        if self.shapes:
            return np.column_stack([shape.monotone(x) for shape in self.shapes])
        return (x[:, None] - self.centre) / self.spread

    def axis(self, weights: Array) -> Axis:
        """Roughly where the combination lies, within the values that every study allows."""
        axes = [shape.axis for shape in self.shapes]
        lower = max((axis.lower for axis in axes), default=-np.inf)
        upper = min((axis.upper for axis in axes), default=np.inf)
        if not lower < upper:
            raise DataError(
                "The curves have no value in common. Check that they describe one parameter, on "
                "one scale."
            )
        centre = floats([axis.centre for axis in axes]) if axes else self.centre
        pull = weights / (floats([axis.scale for axis in axes]) if axes else self.spread)
        scale = float(np.linalg.norm(weights) / pull.sum())
        return Axis.around(float(pull @ centre / pull.sum()), scale, lower, upper)

    def shape(self, score: Function, axis: Axis, estimate: float | None = None) -> Shape:
        """The shape whose score is a function of the studies' scores."""

        def at_points(x: Array) -> Array:
            return in_chunks(lambda part: score(self.scores(x[part])), len(x), len(self.centre))

        return Shape.of(at_points, axis, estimate, costly=any(s.costly for s in self.shapes))


def linked_sum(scores: Array, weights: Array, link: Link) -> Array:
    """Σ wⱼF⁻¹(Cⱼ), in which a study of weight 0 has no say even where its score is infinite."""
    total = dot(np.where(weights > 0, link.quantile(scores), 0), weights)
    if np.isnan(total).any():
        raise DataError(
            "The curves contradict each other: one is exactly 0 where another is exactly 1. "
            "Give curves whose tails reach further."
        )
    return total


def combine(studies: Studies, weights: Array, link: Link) -> Shape:
    """The recipe; with the normal link, eq. D.1 of Cunen and Hjort (2021)."""
    axis, positive = studies.axis(weights), weights[weights > 0]
    if link is NORMAL and not studies.shapes:
        return wald(axis.centre, float(np.linalg.norm(weights) / np.sum(weights / studies.spread)))

    def score(z: Array) -> Array:
        return link.sum_score(linked_sum(z, weights, link), positive)

    return studies.shape(score, axis, _median_at_bound(studies, score, axis))


def _median_at_bound(studies: Studies, score: Function, axis: Axis) -> float | None:
    """The bound, if C only tends to ½ there. A search would stop wherever it rounds to ½."""
    if np.isnan(studies.centre).all():
        raise DataError("No curve has an estimate, so there is nothing to combine. Add a study.")
    if np.all((axis.lower < studies.centre) & (studies.centre < axis.upper)):
        return None
    low, high = score(studies.scores(floats(axis.extremes)))
    if low > -_ROUNDING and high > _ROUNDING:
        return axis.lower
    return axis.upper if low < -_ROUNDING and high < _ROUNDING else None
