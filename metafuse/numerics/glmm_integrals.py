"""Each study's likelihood with its random effects integrated out, and its derivatives.

    L(θ) = ∫ exp Σⱼ ℓⱼ(ηⱼ) φ(z) dz,    η = Aθ_fixed + Z (θ_scales ∘ z)

A study has a few coordinates θ of its own: its effect, perhaps its baseline, and a standard
deviation for each random effect. L is even in each of those, so 0 is no boundary.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from metafuse.errors import ConvergenceError
from metafuse.numerics.arrays import Array, dot, floats
from metafuse.numerics.glmm_laws import Law, damped
from metafuse.numerics.hypergeometric import Moments
from metafuse.numerics.likelihood import LOG_2PI

_DROP = 32.0  # the integrand is followed until its logarithm has fallen this far
_STEP = 1e-5  # of the differences that turn Laplace's gradient into a Hessian


class Local(NamedTuple):
    """Each study's log-likelihood, and its derivatives in the study's q coordinates."""

    loglik: Array  # (k,)
    gradient: Array  # (k, q)
    hessian: Array  # (k, q, q)


class _Mode(NamedTuple):
    z: Array  # (k, n, r)
    eta: Array  # (k, n, arms)
    moments: Moments
    curvature: Array  # (k, n, r, r)


@dataclass(frozen=True)
class Marginal:
    """The studies' likelihoods. Two random effects need ``laplace``."""

    law: Law
    fixed: Array  # A, (arms, f)
    random: Array  # Z, (arms, r)
    laplace: bool = False

    def __call__(self, theta: Array) -> Local:
        if not self.random.size:
            loglik, score, information = (m[:, 0] for m in self.law.moments(self._centre(theta)))
            hessian = -(self.fixed.T * information[:, None]) @ self.fixed
            return Local(loglik.sum(axis=1), score @ self.fixed, hessian)
        return self._laplace(theta) if self.laplace else self._quadrature(theta)

    def _centre(self, theta: Array) -> Array:
        """η at z = 0, for coordinates of shape (k, q) or (k, n, q)."""
        theta = theta if theta.ndim == 3 else theta[:, None]
        return theta[..., : self.fixed.shape[1]] @ self.fixed.T

    def _slopes(self, z: Array) -> Array:
        """∂η/∂θ, as (k, n, arms, q)."""
        f = self.fixed.shape[1]
        slopes = np.empty((*z.shape[:2], len(self.fixed), f + z.shape[2]))
        slopes[..., :f], slopes[..., f:] = self.fixed, self.random * z[:, :, None]
        return slopes

    def _mode(self, centre: Array, loading: Array, tolerance: float) -> _Mode:
        """The integrand's peak, where η = centre + loading z."""
        r = loading.shape[-1]
        z, eta, unit = np.zeros((*centre.shape[:2], r)), centre, np.eye(r)
        across, close = loading.swapaxes(-1, -2), False
        for _ in range(1000):
            moments = self.law.moments(eta)
            slope = dot(across, moments.score[:, :, None]) - z
            curvature = unit + (across * moments.information[:, :, None]) @ loading
            if close:
                return _Mode(z, eta, moments, curvature)
            step = slope / curvature[..., 0] if r == 1 else _solve(curvature, slope)
            move = dot(loading, step[:, :, None])
            size = np.abs(move).max(axis=-1, keepdims=True)
            share = damped(size)
            z, eta = z + share * step, eta + share * move
            close = size.max() < tolerance and dot(slope, step).max() < 0.01
        raise ConvergenceError("A study's random effect was not found. Check for extreme counts.")

    def _nodes(self, centre: Array, loading: Array, mode: _Mode) -> tuple[Array, Array]:
        """Evenly spaced z that cover each integrand, and their spacing.

        The trapezoid rule converges geometrically here. Unlike Gauss-Hermite rules, it also
        follows the cliff that a zero cell makes when τ is large.
        """
        peak, curvature = mode.z[..., 0], mode.curvature[..., 0, 0]
        floor = mode.moments.loglik.sum(axis=-1) - peak**2 / 2 - _DROP
        sides, widest = floats([-1, 1]), np.sqrt(2 * _DROP)
        reach = widest / np.sqrt(curvature)
        for _ in range(2):  # the logarithm is concave, so a tangent never stops short
            z = peak + sides * reach
            loglik, score, _ = self.law.moments(centre + z[..., None] * loading)
            height = loglik.sum(axis=-1) - z**2 / 2 - floor
            reach = np.minimum(reach - height / (sides * (dot(score, loading) - z)), widest + 1)
        # Enough for the peak's width, and for the poles of ℓ, which lie π or so off the real η.
        density = np.sqrt(curvature / 0.75**2 + np.abs(loading).max() ** 2 / 0.4**2)
        width = reach.sum(axis=1, keepdims=True)
        n = int(np.max(width * density)) + 1
        return peak - reach[:, :1] + width / n * np.arange(n + 1), width[:, 0] / n

    def _quadrature(self, theta: Array) -> Local:
        """With g and H those of the log integrand, the derivatives are E(g) and E(H) + Var(g)."""
        centre, loading = self._centre(theta), self.random[:, 0] * theta[:, None, -1:]
        mode = self._mode(centre, loading[..., None], 0.3)
        z, spacing = self._nodes(centre, loading, mode)
        loglik, score, information = self.law.moments(centre + z[..., None] * loading)
        terms = loglik.sum(axis=-1) - z**2 / 2
        top = terms.max(axis=1)
        mass = np.exp(terms - top[:, None])
        total = mass.sum(axis=1)
        mass /= total[:, None]

        # Letting z drift with the peak changes no integral, but in a large study it stops E(H)
        # and Var(g) from being huge numbers that nearly cancel.
        pull = (mode.moments.information * loading)[:, :, None] @ self._slopes(mode.z)
        drift = -(pull / mode.curvature)[:, 0]
        slopes = self._slopes(z[..., None]) + loading[..., None] * drift[:, None]
        g = np.einsum("kna,knaq->knq", score, slopes) - z[..., None] * drift
        gradient = (mass[:, None] @ g)[:, 0]
        g -= gradient[:, None]
        flat = slopes.reshape(len(z), -1, theta.shape[1])
        hessian = _gram(g, mass) - _gram(flat, (mass[..., None] * information).reshape(len(z), -1))
        hessian -= drift.swapaxes(1, 2) * drift
        mixed = dot(mass, score @ self.random[:, 0])[:, None] * drift[:, 0]
        hessian[:, -1] += mixed
        hessian[:, :, -1] += mixed
        return Local(top + np.log(total * spacing) - LOG_2PI / 2, gradient, hessian)

    def _laplace(self, theta: Array) -> Local:
        q = theta.shape[1]
        stencil = _STEP * np.vstack([np.zeros(q), np.eye(q), -np.eye(q)])
        loglik, gradient = self._laplace_slope(theta[:, None] + stencil)
        hessian = (gradient[:, 1 : q + 1] - gradient[:, q + 1 :]) / (2 * _STEP)
        return Local(loglik[:, 0], gradient[:, 0], (hessian + hessian.swapaxes(1, 2)) / 2)

    def _laplace_slope(self, theta: Array) -> tuple[Array, Array]:
        """log L ≈ Σℓ − z′z/2 − ½ log det M at the peak, whose curvature is M; and its gradient."""
        f, r = self.fixed.shape[1], self.random.shape[1]
        loading = self.random * theta[:, :, None, f:]
        z, eta, (loglik, score, w), curvature = self._mode(self._centre(theta), loading, 1e-7)
        inverse, slopes = np.linalg.inv(curvature), self._slopes(z)
        spread = inverse @ loading.swapaxes(-1, -2)
        gain = spread * w[:, :, None]
        drift = -gain @ slopes  # ∂z/∂θ
        drift[..., f : f + r] += inverse * (score @ self.random)[:, :, None]
        leverage = dot(loading, gain.swapaxes(-1, -2))
        gradient = np.einsum("kna,knaq->knq", score, slopes)
        moved = slopes + loading @ drift
        gradient -= np.einsum("kna,knaq->knq", leverage * self.law.skew(eta), moved) / 2
        gradient[..., f:] -= dot(gain, self.random.T)
        return loglik.sum(axis=-1) - (dot(z, z) + np.linalg.slogdet(curvature)[1]) / 2, gradient


def _solve(matrix: Array, vector: Array) -> Array:
    return floats(np.linalg.solve(matrix, vector[..., None])[..., 0])


def _gram(rows: Array, weights: Array) -> Array:
    """Σ weight · row row′ for each study."""
    return (rows.swapaxes(1, 2) * weights[:, None]) @ rows
