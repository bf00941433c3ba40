"""The battle-deaths (Dagum) law, whose scale μ and tail index θ change while α does not.

Series are u = log(z − threshold). With t = θu + b and b = −θ log μ, F = expit(t)^α and

    ℓ = Σ{log(αθ) − t} − (1 + α)A,  A = Σ log(1 + exp(−t)),

which is highest at α = n/A, and concave in (θ, b) for a given α. Its supremum may be a limit:
α → ∞ (Fréchet), which the climb approaches geometrically, or α → 0, which has a closed form.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from metafuse.numerics.arrays import Array, Indices, dot, floats, in_chunks
from metafuse.numerics.splits import SplitModel, climb, segments

_STARTS = np.geomspace(1 / 27, 27, 7)  # values of α from which the observed series is fitted
_NEARLY_ZERO = 1e-12  # the α that stands for the limit


class Dagum(NamedTuple):
    """The parameters of one segment."""

    log_mu: float
    theta: float
    alpha: float


class BattleDeaths(SplitModel):
    """Each split of a simulated series is fitted from the answer at the split before it."""

    draws = 500

    def profiles(self, y: Array, splits: Indices) -> Array:
        u = y - y.mean(axis=1, keepdims=True)
        heights, x = [], np.empty(0)
        for split in splits:
            parts = [np.ascontiguousarray(part) for part in segments(u, split)]
            if len(x) != len(parts):
                x = _start(parts, 1.0)
            # The last rise is added, not climbed, which leaves an error far below the tolerance.
            height, x = _peak(parts, x, 1e-3)
            heights.append(np.maximum(height, _limit(parts)))
            # Near either limit ℓ is flat, and a climb from there would never come back.
            alpha = x[0, 2]
            lost = (alpha < 0.1) | (alpha > 30)
            x[..., lost] = _start([part[lost] for part in parts], np.clip(alpha[lost], 0.2, 10))
        return np.column_stack(heights)

    def profile(self, y: Array, splits: Indices) -> Array:
        return floats([_best(y, split)[0] for split in splits])

    def fit(self, y: Array, split: int) -> Sequence[Any]:
        return _best(y, split)[1]

    def simulate(
        self,
        parameters: Sequence[Any],
        split: int,
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> Array:
        u = floats(-rng.standard_exponential(shape))  # log F
        for part, (log_mu, theta, alpha) in zip(segments(u, split), parameters, strict=False):
            part[:] = log_mu + (part / alpha - np.log(-np.expm1(part / alpha))) / theta
        return u


def _best(u: Array, split: int) -> tuple[float, list[Dagum]]:
    """The highest ℓ of one series from several starts, and the parameters there."""
    centre = float(u.mean())
    parts = segments(np.tile(u - centre, (len(_STARTS), 1)), split)
    heights, x = _peak(parts, _start(parts, _STARTS), 1e-9)
    limit = float(_limit(parts)[0])
    if limit > heights.max():
        return limit, [
            Dagum(part.max(), 1 / (_NEARLY_ZERO * (part.max() - part.mean())), _NEARLY_ZERO)
            for part in segments(u, split)
        ]
    best = x[..., heights.argmax()].tolist()
    return float(heights.max()), [Dagum(centre - b / theta, theta, a) for theta, b, a in best]


def _limit(parts: list[Array]) -> Array:
    """ℓ as α → 0 with αθ fixed, where the distance below a segment's maximum is exponential."""
    return floats(sum(-u.shape[1] * (np.log(u.max(axis=1) - u.mean(axis=1)) + 1) for u in parts))


def _start(parts: list[Array], alpha: Array | float) -> Array:
    """(θ, b, α) by the method of moments, with shape (sides, 3, rows)."""
    mean = special.digamma(alpha) - special.digamma(1)
    sd = np.sqrt(special.zeta(2, alpha) + np.pi**2 / 6)
    theta = sd / floats([u.std(axis=1) for u in parts])
    b = mean - theta * floats([u.mean(axis=1) for u in parts])
    return np.stack(np.broadcast_arrays(theta, b, alpha), axis=1)


def _peak(parts: list[Array], start: Array, tolerance: float) -> tuple[Array, Array]:
    """The local maxima of ℓ, and their (θ, b, α)."""
    n = floats([[u.shape[1]] for u in parts])
    totals = floats([u.sum(axis=1) for u in parts])
    alpha = np.empty(start.shape[-1])

    def newton(x: Array, rows: Indices) -> tuple[Array, Array, Array]:
        sums = np.stack([_sums(u, rows, *own) for u, own in zip(parts, x, strict=True)], axis=1)
        alpha[rows] = n.sum() / sums[0].sum(axis=0)
        return _newton(x, alpha[rows], n, totals[:, rows], sums[1:])

    height, x = climb(newton, start[:, :2], tolerance)
    return height, np.concatenate([x, np.broadcast_to(alpha, x[:, :1].shape)], axis=1)


def _sums(series: Array, rows: Indices, theta: Array, b: Array) -> Array:
    """A, Σqu, Σq, Σwu², Σwu and Σw for one side, where q = expit(−t) and w = q(1 − q)."""

    def chunk(some: slice) -> Array:
        u = series[rows[some]]
        minus_t = u * -theta[some, None] - b[some, None]
        odds = np.exp(np.minimum(minus_t, 300))
        p = 1 / (1 + odds)
        q = odds * p
        w = q * p
        wu, one = w * u, np.ones(u.shape[1])
        a = np.maximum(np.log1p(odds), minus_t) @ one
        return np.column_stack([a, dot(q, u), q @ one, dot(wu, u), wu @ one, w @ one])

    return in_chunks(chunk, len(rows), 16 * series.shape[1]).T


def _newton(
    x: Array, alpha: Array, n: Array, total: Array, sums: Array
) -> tuple[Array, Array, Array]:
    """ℓ with α profiled out, and Newton's step in each side's (θ, b)."""
    theta, b, size = x[:, 0], x[:, 1], n.sum()
    height = np.sum(n * (np.log(alpha * theta) - b - 1 - 1 / alpha) - theta * total, axis=0)
    qu, q, wuu, wu, w = (1 + alpha) * sums
    wuu = wuu + n / theta**2

    def solve(v: Array) -> Array:
        """H⁻¹v, where H is the information for a given α: a 2×2 block for each side."""
        return floats([w * v[0] - wu * v[1], wuu * v[1] - wu * v[0]] / (wuu * w - wu**2))

    def inner(v: Array, other: Array) -> Array:
        return floats(np.sum(v * other, axis=(0, 1)))

    # Profiling takes aa′/n from H, so the step follows from the Sherman-Morrison formula.
    slope, a = np.stack([n / theta - total + qu, q - n]), alpha * sums[:2]
    ridge = solve(a)
    step = solve(slope) + ridge * inner(ridge, slope) / np.abs(size - inner(ridge, a))
    # Below this α the climb can only end at the limit, which is known.
    rise = np.where(size * alpha < 0.5, 0, inner(step, slope) / 2)
    stretch = np.max(np.abs(step) / [theta / 2, 1 + np.abs(b) / 2], axis=(0, 1))
    return height, (step / np.maximum(stretch, 1)).swapaxes(0, 1), rise
