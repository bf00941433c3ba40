"""The law of S = Σ wᵢLᵢ for independent standard logistic Lᵢ, without simulation.

    M(z) = E exp(zS) = Π πwᵢz / sin(πwᵢz),      P(S > s) = (1/π) ∫₀^∞ Re[M(z) exp(−zs) / z] dt

along z = c + it, for any 0 < c < 1 / max w. With c near the saddle point nothing cancels, so the
trapezoidal rule gives even a far tail to about twelve digits.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, ndtri_exp

from metafuse.numerics.arrays import Array, floats
from metafuse.numerics.axis import Axis
from metafuse.numerics.roots import invert

_TILTS = expit(np.linspace(-9, 9, 145))  # the values of c to choose from, times max w
_REACHES = np.geomspace(1e-3, 20, 45)  # and where to end the integral
_NEGLIGIBLE = 34  # in logs


class LogisticSum:
    """The law for positive weights."""

    def __init__(self, weights: Array) -> None:
        self._unit = float(weights.max())
        self._angles = np.pi * weights / self._unit
        self._cumulants = self._log_mgf(_TILTS, np.zeros(1)).real
        self.sd = self._unit * float(np.sqrt(np.sum(self._angles**2) / 3))

    def score(self, s: Array) -> Array:
        """Φ⁻¹(P(S ≤ s))."""
        sizes, where = np.unique(np.abs(s) / self._unit, return_inverse=True)
        tails = np.minimum([self._log_tail(size) for size in sizes], -np.log(2))
        return floats(-np.sign(s) * ndtri_exp(tails)[where])

    def quantile(self, z: Array) -> Array:
        """The inverse of ``score``."""
        return np.sign(z) * invert(self.score, np.abs(z), Axis(0, self.sd), xtol=1e-12)

    def _log_mgf(self, c: Array, t: Array) -> NDArray[np.complex128]:
        x = (c + 1j * t)[:, None] * self._angles
        return np.asarray(np.log(x / np.sin(x)).sum(axis=1), dtype=np.complex128)

    def _log_tail(self, s: float) -> float:
        chernoff = self._cumulants - _TILTS * s
        j = int(np.argmin((chernoff - np.log(_TILTS))[1:-1])) + 1
        c, peak = _TILTS[j : j + 1], self._cumulants[j]
        # A step h adds the tails at s ± 2π/h, which the tilts on either side of c bound.
        excess, distance = chernoff - chernoff[j] + _NEGLIGIBLE, np.abs(_TILTS - c)
        period = max(np.min(excess[i] / distance[i]) for i in (slice(j), slice(j + 1, None)))
        alive = np.count_nonzero(self._log_mgf(c, _REACHES[:-1]).real > peak - _NEGLIGIBLE)
        step = 2 * np.pi / period
        t = np.arange(step / 2, _REACHES[alive], step)
        terms = np.exp(self._log_mgf(c, t) - peak - 1j * t * s) / (c + 1j * t)
        return float(chernoff[j] + np.log(terms.real.sum() * step / np.pi))
