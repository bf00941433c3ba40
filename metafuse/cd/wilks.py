"""Curves from log-likelihoods, by the Wilks approximation cc(x) = Γ₁(2(ℓ̂ − ℓ(x)))."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from metafuse.cd.shape import Shape
from metafuse.errors import DataError, Unsupported
from metafuse.numerics.arrays import Array, Function, floats
from metafuse.numerics.axis import Axis
from metafuse.numerics.peaks import survey


def single_peak(loglik: Function, estimate: float, top: float, axis: Axis) -> Shape:
    """The shape of a log-likelihood known to have one peak, of height ``top``."""

    def relative(x: Array) -> Array:
        return np.minimum(loglik(axis.in_reach(x)) - top, 0)

    def score(x: Array) -> Array:
        return floats(
            np.where(x == estimate, 0, np.copysign(np.sqrt(-2 * relative(x)), x - estimate))
        )

    return Shape(score, estimate, axis, loglik=relative)


def any_peaks(
    loglik: Function,
    axis: Axis,
    hints: ArrayLike = (),
    step: float = 0.2,
    noise: float = 1e-10,
    reach: float = 1e9,
) -> Shape:
    """The shape of a log-likelihood that may have several peaks, perhaps near ``hints``."""
    land = survey(loglik, axis, np.append(axis.ladder(step, reach), floats(hints)), noise)
    if land.top == -np.inf:
        raise Unsupported
    if land.top == np.inf:
        raise DataError("The log-likelihood is unbounded. Check it, and the parameter's support.")
    if not land.points.size:
        raise DataError("The log-likelihood is flat: the data say nothing about this parameter.")
    shape = single_peak(loglik, land.summit, land.top, axis)
    return replace(shape, turns=land.points) if land.points.size > 1 else shape
