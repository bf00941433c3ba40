"""Fisher's noncentral hypergeometric law: a 2×2 table's first cell, given all its margins.

    P(A = u; ψ) ∝ C(n₁, u) C(n₂, z − u) exp(ψu),   z = a + c,   ψ = the log odds ratio

A sum over the law takes at most 129 terms, however large the table: a window around the mode
holds all the mass, and a wide law is so smooth that every h-th term gives the same sum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from metafuse.numerics.arrays import Array, dot, floats
from metafuse.numerics.tails import Tails

_HALF_WINDOW = 64
TERMS = 2 * _HALF_WINDOW + 1
_STIRLING = 50  # from here on, four terms of Stirling's series are exact to rounding


class Moments(NamedTuple):
    """The log-probability of the observed table, and its first two derivatives in ψ."""

    loglik: Array
    score: Array  # a − E(A)
    information: Array  # Var(A)


@dataclass(frozen=True)
class Hypergeometric:
    """The laws of tables with cells a, b (first group) and c, d. Arrays broadcast against ψ."""

    a: Array
    b: Array
    c: Array
    d: Array

    @cached_property
    def room(self) -> tuple[Array, Array]:
        """How far the first cell could fall, and rise, without changing a margin."""
        return np.minimum(self.a, self.d), np.minimum(self.b, self.c)

    def moments(self, psi: Array) -> Moments:
        """Eq. 6.5 of Cunen and Hjort (2021) for each table, with its derivatives."""
        centre, spread = self._centre(psi)
        stride = np.maximum(np.floor(spread / 3), 1)
        down, up = self.room
        size = int(min(TERMS, np.max(down + up) + 1))
        first = np.maximum(centre - _HALF_WINDOW * stride, -down)
        shifts = first[..., None] + stride[..., None] * np.arange(size)
        terms = self.log_ratio(shifts) + psi[..., None] * shifts
        top = terms.max(axis=-1)
        mass = np.exp(terms - top[..., None])
        total = mass.sum(axis=-1)
        mean = dot(mass, shifts) / total
        variance = dot(mass, (shifts - mean[..., None]) ** 2) / total
        return Moments(-top - np.log(total * stride), -mean, variance)

    def mid_tails(self, psi: Array) -> Tails:
        """log P(A < a) and log P(A > a), each with half of P(A = a)."""
        moments = self.moments(psi)
        # Only the tail that lies away from the mean is summed: its terms die out quickly.
        side = np.where(moments.score > 0, 1.0, -1.0)
        terms = np.where(side[..., None] > 0, *self._outward)
        steps = np.arange(terms.shape[-1])
        small = moments.loglik + logsumexp(terms + (side * psi)[..., None] * steps, axis=-1)
        large = np.log1p(-np.exp(np.minimum(small, -1e-16)))
        return Tails(np.where(side > 0, large, small), np.where(side > 0, small, large))

    @cached_property
    def _outward(self) -> tuple[Array, Array]:
        """``log_ratio`` at 0, 1, 2, ... steps up and down, with the first term halved."""
        spread = np.sqrt(np.minimum(*self.room))
        steps = floats(np.arange(np.max(np.minimum(np.maximum(*self.room), 12 * spread + 40)) + 1))
        half = np.log(2) * (steps == 0)
        return self.log_ratio(steps) - half, self.log_ratio(-steps) - half

    def mass(self, psi: float) -> tuple[Array, Array]:
        """For a single table, the values of A − a that matter, and their probabilities."""
        centre, spread = self._centre(floats([psi]))
        shifts = window(centre[0], spread[0], self.room)
        return shifts, floats(softmax(self.log_ratio(shifts)[0] + psi * shifts))

    def rough(self) -> tuple[Array, Array]:
        """Each table's estimate and variance, by Woolf's method with ½ added to each cell."""
        a, b, c, d = (cell + 0.5 for cell in (self.a, self.b, self.c, self.d))
        return np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d

    def log_ratio(self, shifts: Array) -> Array:
        """log P(A = a + shift) / P(A = a) at ψ = 0. ``shifts`` has one more axis than the cells."""
        down, up = (room[..., None] for room in self.room)
        inside = np.clip(shifts, -down, up)
        rising = log_rising(self.a[..., None], inside) + log_rising(self.d[..., None], inside)
        falling = log_rising(self.b[..., None], -inside) + log_rising(self.c[..., None], -inside)
        return np.where(inside == shifts, -rising - falling, -np.inf)

    def _centre(self, psi: Array) -> tuple[Array, Array]:
        """Roughly the law's mode, as a shift from the observed table, and its spread."""
        shift = np.round(fitted_shift(self.a, self.b, self.c, self.d, psi))
        cells = self.a + shift, self.b - shift, self.c - shift, self.d + shift
        return shift, floats(sum(1 / (cell + 0.5) for cell in cells)) ** -0.5


def window(centre: float, spread: float, room: tuple[Array, Array]) -> Array:
    """The whole numbers near ``centre`` that hold all of one law's mass, to rounding."""
    half = 10 * spread + 40
    low, high = max(np.floor(centre - half), -room[0][0]), min(np.ceil(centre + half), room[1][0])
    return floats(np.arange(low, high + 1))


def fitted_shift(a: Array, b: Array, c: Array, d: Array, psi: Array) -> Array:
    """The s for which (a + s)(d + s) / ((b − s)(c − s)) = exp ψ (Cornfield 1956)."""
    # Both sides are scaled so that neither weight can overflow.
    p, q = np.exp(np.minimum(-psi, 0)), np.exp(np.minimum(psi, 0))
    linear, constant = p * (a + d) + q * (b + c), p * a * d - q * b * c
    root = np.sqrt(
        (p * (a - d)) ** 2
        + (q * (b - c)) ** 2
        + 2 * p * q * ((a + d) * (b + c) + 2 * (a * d + b * c))
    )
    shift = -2 * constant / np.maximum(linear + root, 1e-300)
    return floats(np.clip(shift, -np.minimum(a, d), np.minimum(b, c)))


def log_rising(n: Array, step: Array) -> Array:
    """log((n + step)! / n!), without subtracting two huge log-gammas."""
    start, end = n + 1, n + 1 + step
    direct = gammaln(end) - gammaln(start)
    if np.max(n) < 1000:
        return floats(direct)
    series = (start - 0.5) * np.log1p(step / start) + step * (np.log(end) - 1)
    series += _stirling_tail(end) - _stirling_tail(start)
    return np.where(np.minimum(start, end) >= _STIRLING, series, direct)


def _stirling_tail(x: Array) -> Array:
    y = 1 / (x * x)
    return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y / 1680))) / x
