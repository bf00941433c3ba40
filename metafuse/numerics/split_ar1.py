"""A normal AR(1) series whose mean and variance change.

The segments are independent and stationary, with one correlation ρ. Given ρ, a segment of n has

    mean = (T − ρT′) / W,  W = n − ρ(n − 2),
    Q = S − 2ρC + ρ²S′ − (1 − ρ) W mean²,
    ℓ = −(n/2) {log(2πQ/n) + 1} + ½ log(1 − ρ²),

where T = Σy, S = Σy², C = Σy[t]y[t−1], and a prime leaves out the first and last observations.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from metafuse.numerics.arrays import Array, Indices, floats, in_chunks
from metafuse.numerics.splits import SplitModel, climb, segments


class Normal(NamedTuple):
    """The parameters of one segment."""

    mean: float
    sd: float
    rho: float


class NormalAR1(SplitModel):
    """Every split is fitted from cumulative sums, so a whole profile costs O(n)."""

    draws = 1000

    def profiles(self, y: Array, splits: Indices) -> Array:
        def chunk(rows: slice) -> Array:
            changed = _maximise(_sides(y[rows], splits[:-1]))[0].reshape(-1, len(splits) - 1)
            return np.column_stack([changed, _maximise(_sides(y[rows], splits[-1:]))[0]])

        return in_chunks(chunk, len(y), 16 * len(splits))

    def fit(self, y: Array, split: int) -> Sequence[Any]:
        rho = float(np.tanh(_maximise(_sides(y[None], np.array([split])))[1][0]))
        return [_estimates(part, rho) for part in segments(y, split)]

    def simulate(
        self,
        parameters: Sequence[Any],
        split: int,
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> Array:
        y = floats(rng.standard_normal(shape))
        for part, (mean, sd, rho) in zip(segments(y, split), parameters, strict=False):
            for t in range(1, part.shape[1]):
                part[:, t] = rho * part[:, t - 1] + np.sqrt(1 - rho**2) * part[:, t]
            part[:] = mean + sd * part
        return y


def _estimates(y: Array, rho: float) -> Normal:
    mean = (y.sum() - rho * y[1:-1].sum()) / (len(y) - rho * (len(y) - 2))
    e = y - mean
    variance = (e[0] ** 2 + np.sum((e[1:] - rho * e[:-1]) ** 2) / (1 - rho**2)) / len(y)
    return Normal(float(mean), float(np.sqrt(variance)), rho)


def _sides(y: Array, splits: Indices) -> Array:
    """The cubics (5, sides, rows × splits). A stationary AR(1) is the same law read backwards."""
    rest = y.shape[1] - splits
    sides = [_cubics(y, splits), _cubics(y[:, ::-1], rest)] if rest.all() else [_cubics(y, splits)]
    return np.stack(sides, axis=1).reshape(5, len(sides), -1)


def _cubics(y: Array, n: Indices) -> Array:
    """For the first n observations of each row: n, and the coefficients of QW in powers of ρ."""
    y = y - y[:, :1]  # a point of the segment itself, so that a large shift costs no digits
    total, squares = np.cumsum(y, axis=1), np.cumsum(y**2, axis=1)
    t, t_inner = total[:, n - 1], total[:, n - 2]
    s, s_inner = squares[:, n - 1], squares[:, n - 2]
    c = np.cumsum(y[:, 1:] * y[:, :-1], axis=1)[:, n - 2]
    return np.stack(
        [
            np.broadcast_to(n, t.shape),
            n * s - t**2,
            t * (t + 2 * t_inner) - 2 * n * c - (n - 2) * s,
            n * s_inner + 2 * (n - 2) * c - t_inner * (2 * t + t_inner),
            t_inner**2 - (n - 2) * s_inner,
        ]
    )


def _newton(cubics: Array, z: Array) -> tuple[Array, Array, Array]:
    """ℓ summed over the sides, and Newton's step in z = atanh ρ."""
    n, c0, c1, c2, c3 = cubics
    rho = np.tanh(z)
    room, w = 1 - rho**2, n - rho * (n - 2)
    qw = c0 + rho * (c1 + rho * (c2 + rho * c3))
    d1, d2, dw = (
        (c1 + rho * (2 * c2 + 3 * rho * c3)) / qw,
        (2 * c2 + 6 * rho * c3) / qw,
        (n - 2) / w,
    )
    height = np.sum(np.log(room) - n * (np.log(2 * np.pi * qw / (n * w)) + 1), axis=0) / 2
    slope = -room * np.sum(n * (d1 + dw), axis=0) / 2 - len(n) * rho
    bend = room**2 * np.sum(n * (d2 - d1**2 + dw**2), axis=0) / 2
    bend += 2 * rho * slope + len(n) * (1 + rho**2)
    step = np.clip(slope / np.abs(bend), -1, 1)
    return height, step, slope * step / 2


def _maximise(cubics: Array) -> tuple[Array, Array]:
    """The highest ℓ of each problem, and its atanh ρ."""

    def peak(cubics: Array, start: Array) -> tuple[Array, Array]:
        return climb(lambda z, rows: _newton(cubics.take(rows, axis=-1), z), start, 1e-7)

    # Burg's estimate for each side alone, atanh ρ = ½ log{Q(−1)/Q(1)}, is good even near ±1.
    n, c0, c1, c2, c3 = cubics
    own = np.log(np.maximum((c0 - c1 + c2 - c3) / ((n - 1) * (c0 + c1 + c2 + c3)), 1e-12)) / 2
    height, z = peak(cubics, np.average(own, axis=0, weights=n))
    # Sides that disagree can give ℓ a peak near each.
    apart = np.flatnonzero(np.ptp(own, axis=0) > 1)
    for start in own:
        other, place = peak(cubics[..., apart], start[apart])
        higher = other > height[apart]
        height[apart[higher]], z[apart[higher]] = other[higher], place[higher]
    return height, z
