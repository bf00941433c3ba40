"""The Irwin-Hall law: that of the sum of k independent uniform variables on (0, 1).

Its textbook formula alternates in sign, and has lost every digit by k = 40.
"""

import math

import numpy as np

from metafuse.numerics.arrays import Array, floats
from metafuse.numerics.axis import Axis
from metafuse.numerics.roots import invert

_FEW = 100  # beyond this the integrand is one narrow bell, and the recurrence's k² cost shows


def irwin_hall_logcdf(log_x: float, k: int) -> float:
    """log P(S ≤ x) for x ≤ k / 2, from log x. The other half follows by symmetry."""
    if log_x <= 0:
        return k * log_x - math.lgamma(k + 1)
    return (_by_recurrence if k <= _FEW else _by_inversion)(math.exp(log_x), k)


def _by_recurrence(x: float, k: int) -> float:
    """Fₙ(x) = [x Fₙ₋₁(x) + (n − x) Fₙ₋₁(x − 1)] / n, an average of positive terms."""
    points = x - np.arange(math.floor(x) + 1)
    cdf = np.ones(len(points))
    for n in range(1, k + 1):
        share = np.minimum(points / n, 1)
        cdf = share * cdf + (1 - share) * np.append(cdf[1:], 0)
    return math.log(cdf[0])


def _by_inversion(x: float, k: int) -> float:
    """F(x) = ∫ e^(sx) ((1 − e^(−s)) / s)ᵏ / s ds / 2πi, on the upright line through the saddle."""

    def slope(s: Array) -> Array:
        return floats(x - k * np.exp(-s) / np.expm1(-s) - (k + 1) / s)

    c = float(invert(slope, np.zeros(1), Axis(1, 0.2, lower=0), xtol=1e-8)[0])
    step = ((k + 1) / c**2 - k * math.exp(-c) / math.expm1(-c) ** 2) ** -0.5 / 8
    s = c + 1j * step * np.arange(200)
    logs = s * x + k * np.log(-np.expm1(-s) / s) - np.log(s)
    area = np.exp(logs - logs[0]).real.sum() - 0.5
    return float(logs[0].real + np.log(area * step / np.pi))
