"""Resampling for the m-th smallest of k normal means (Claggett, Xie and Tian 2014).

Draw ξⱼ ~ N(yⱼ, sⱼ²), and average the draws that lie in a window about the m-th smallest. A window
of no width suits well-separated means, and a wide one suits ties. A bootstrap picks the windows.
Everything is in units of the median standard error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtr

from metafuse.numerics.arrays import Array, Indices, floats
from metafuse.numerics.axis import Axis
from metafuse.numerics.roots import invert

BATCH = 500  # draws for each choice of windows
SCORES = np.linspace(-2.6, 2.6, 27)  # as far into the tails as a batch can see
_REACHES = floats([0, 0.5, 1, 1.5, 2, 3, 4.5, 8])  # of a window, on either side
_BOOTSTRAP = 32  # data sets, and draws for each
_AS_GOOD = 0.2  # about the mean of a Cramér-von Mises statistic that is only noise


def window_means(draws: Array, m: int) -> Array:
    """The mean in each window. The last axis of ``draws``, the studies, becomes the windows."""
    ordered = np.sort(draws.reshape(-1, draws.shape[-1]), axis=1).T.copy()
    offsets = ordered - ordered[m - 1]
    sums, counts = [], []
    for side in (offsets[: m - 1], offsets[m:]):
        inside = np.abs(side) <= _REACHES[:, None, None]
        sums.append(np.sum(side * inside, axis=1))
        counts.append(inside.sum(axis=1) + 0.5)
    means = ordered[m - 1] + (sums[0][:, None] + sums[1]) / (counts[0][:, None] + counts[1])
    return floats(means.T.reshape(*draws.shape[:-1], -1))


@dataclass(frozen=True)
class Resampler:
    """Estimates ``y`` with standard errors ``s``, sorted by s and then by y."""

    y: Array
    s: Array
    m: int

    def batch(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The quantiles at ``SCORES``, and how often each study's draw was the m-th smallest."""
        errors = self._noise(_BOOTSTRAP, rng)[:, None] + self._noise(_BOOTSTRAP, rng)
        shares = np.mean([self._windows(truth, errors) for truth in self._truths], axis=0)
        draws = self.y + self._noise(BATCH, rng)
        values, which = np.unique(window_means(draws, self.m)[:, shares > 0], return_inverse=True)
        mass = np.bincount(which.ravel(), np.tile(shares[shares > 0], BATCH)) / BATCH
        holders = np.bincount(np.argsort(draws)[:, self.m - 1], minlength=len(self.y))
        return np.interp(ndtr(SCORES), np.cumsum(mass) - mass / 2, values), floats(holders)

    def _windows(self, truth: Array, errors: Array) -> Array:
        """Equal shares for the windows whose p-values are nearest to uniform under this truth."""
        p = np.mean(window_means(truth + errors, self.m) <= np.sort(truth)[self.m - 1], axis=1)
        uniform = (np.arange(_BOOTSTRAP)[:, None] + 0.5) / _BOOTSTRAP
        loss = np.sum((np.sort(p, axis=0) - uniform) ** 2, axis=0)
        good = loss <= loss.min() + _AS_GOOD
        if good[0]:  # no window is needed, and one could only catch a distant study by chance
            good[1:] = False
        return floats(good / good.sum())

    def _noise(self, n: int, rng: np.random.Generator) -> Array:
        """Errors in mirrored pairs, so that flipping the data's sign flips the result exactly."""
        half = self.s * rng.standard_normal((n // 2, len(self.s)))
        return np.concatenate([half, -half[:, self._mirror]])

    @cached_property
    def _mirror(self) -> Indices:
        """The order that the studies would be sorted in if their signs were flipped."""
        return np.lexsort((-np.arange(len(self.s)), self.s))

    @cached_property
    def _truths(self) -> list[Array]:
        """Means that could have given the data. One guess alone would hide how little is known."""
        return [*self._shrunk(), self._tied(-1), self._tied(1)]

    def _shrunk(self) -> Iterator[Array]:
        """The estimates shrunk to a spread of τ, at the 5%, 50% and 95% points of its Q-profile."""
        y, v = self.y, self.s**2

        def rising(tau: Array) -> Array:
            return -floats([_heterogeneity(y, v + t**2) for t in tau])

        targets = -floats(chdtri(max(len(y) - 1, 1), [0.05, 0.5, 0.95]))
        for tau in invert(rising, targets, Axis(1 + np.std(y), 1 + np.std(y), 0), xtol=1e-12):
            mean = np.average(y, weights=1 / (v + tau**2))
            yield mean + (y - mean) * tau / np.sqrt(v + tau**2)

    def _tied(self, side: int) -> Array:
        """The m-th estimate pooled with all the neighbours on one side that Q accepts at 10%."""
        y, v = self.y, self.s**2
        distance = side * (y - np.sort(y)[self.m - 1])
        run = distance == 0
        for reach in np.unique(distance[distance > 0]):
            longer = (distance >= 0) & (distance <= reach)
            if _heterogeneity(y[longer], v[longer]) <= chdtri(longer.sum() - 1, 0.1):
                run = longer
        return np.where(run, np.average(y[run], weights=1 / v[run]), y)


def _heterogeneity(y: Array, v: Array) -> float:
    """Cochran's Q."""
    return float(np.sum((y - np.sum(y / v) / np.sum(1 / v)) ** 2 / v))
