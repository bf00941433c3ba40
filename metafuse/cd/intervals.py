"""A curve from nothing but a published estimate and its interval."""

import numpy as np
from scipy.special import boxcox, exprel, inv_boxcox

from metafuse.cd.curve import Curve
from metafuse.cd.pivots import wald
from metafuse.cd.shape import Shape
from metafuse.cd.transforms import transformed
from metafuse.errors import DataError
from metafuse.numerics.arrays import Array, floats
from metafuse.numerics.axis import Axis
from metafuse.numerics.roots import invert
from metafuse.numerics.tails import critical
from metafuse.tables.options import confidence_level, number


def from_interval(
    lower: float, estimate: float, upper: float, *, level: float = 0.95, name: str = "parameter"
) -> Curve:
    """The curve that has this median and this interval, however skewed.

    C(ψ) = Φ((h(ψ) − h(estimate)) / s) with h(ψ) = sgn(a) ψᵃ, where the power a and the scale s
    are those that reproduce both limits (Cunen and Hjort 2021, section 8.2). The power may be
    negative, and is in ``notes``. A positive interval is taken to be for a positive parameter, and
    a negative one for a negative parameter. If the interval reaches 0, h is a shifted logarithm,
    or the identity if the interval is symmetric.

    Example:
        >>> from metafuse import cd
        >>> cd.from_interval(3439, 9810, 21457)
        Confidence curve for parameter: 9810, 95% [3439, 21457]
        Normal after a power transformation, with power 0.321439.
    """
    low, mid, high = number("lower", lower), number("estimate", estimate), number("upper", upper)
    if not low < mid < high:
        raise DataError(
            f"The estimate {mid:g} is not strictly between {low:g} and {high:g}. "
            "The order is lower, estimate, upper."
        )
    z = critical(confidence_level(level))
    if low <= 0 <= high:
        return Curve(_shifted_log(low, mid, high, z), name)
    shape, power = _power(*sorted(map(abs, (low, mid, high))), z=z)
    note = f"Normal after a power transformation, with power {round(power, 12):.6g}."
    return Curve(shape if low > 0 else transformed(shape, np.negative, np.negative), name, (note,))


def _power(*points: float, z: float) -> tuple[Shape, float]:
    low, mid, high = points
    logs = np.log([low / mid, high / mid])

    def imbalance(a: Array) -> Array:
        """The log of the ratio of the two arms after transformation, which grows with a."""
        arms = np.abs(logs) * exprel(a[:, None] * logs)
        return floats(np.log(arms[:, 1] / arms[:, 0]))

    with np.errstate(all="ignore"):
        a = float(invert(imbalance, np.zeros(1), Axis(0, 1 / np.abs(logs).max()))[0])
    s = float(boxcox(high / mid, a)) / z

    def quantile(score: Array) -> Array:
        # What lies beyond the range of h is a point mass: at 0 if a > 0, and at infinity if a < 0.
        beyond = a * s * score <= -1
        return np.where(beyond, 0 if a > 0 else np.inf, mid * inv_boxcox(s * score, a))

    axis = Axis.around(mid, mid * s, 0)
    return Shape(lambda x: floats(boxcox(x / mid, a) / s), mid, axis, quantile), a


def _shifted_log(low: float, mid: float, high: float, z: float) -> Shape:
    """x = mid + scale · (exp(b · score) − 1) / b."""
    b = float(np.log((high - mid) / (mid - low))) / z
    scale = (high - mid) / (z * float(exprel(b * z)))
    if abs(b) < 1e-9:
        return wald(mid, (high - low) / (2 * z))
    edge = mid - scale / b
    return Shape(
        lambda x: np.log1p(np.maximum(b * (x - mid) / scale, -1)) / b,
        mid,
        Axis.around(mid, scale, *((edge, np.inf) if b > 0 else (-np.inf, edge))),
        lambda score: mid + scale * np.expm1(b * score) / b,
    )
