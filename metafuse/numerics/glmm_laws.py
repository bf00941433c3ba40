"""The laws of a study's counts, as functions of a linear predictor η for each arm.

Arrays have the axes (study, point, arm), and the data have one point. Every log-likelihood ℓ is
concave, with |ℓ‴| ≤ |ℓ″|. That bound makes ``damped`` steps safe and sets the quadrature's spacing.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, gammaln, log_expit, log_ndtr, xlogy

from metafuse.errors import ConvergenceError
from metafuse.numerics.arrays import Array, Mask, dot, floats
from metafuse.numerics.hypergeometric import TERMS, Hypergeometric, Moments
from metafuse.numerics.likelihood import LOG_2PI

_HUGE = 100  # a log mean beyond which a Poisson likelihood is 0 for every purpose


def damped(size: Array) -> Array:
    """The share of a Newton step that is sure to climb, if the step moves η by ``size``."""
    size = np.maximum(size, 1e-300)
    return floats(np.log1p(size) / size)


@dataclass(frozen=True)
class Law:
    """A likelihood for each arm of each study."""

    def moments(self, eta: Array) -> Moments:
        """ℓ, ℓ′ and −ℓ″."""
        raise NotImplementedError

    def skew(self, eta: Array) -> Array:
        """ℓ‴ / ℓ″, which only Laplace's approximation needs."""
        raise NotImplementedError

    @property
    def room(self) -> tuple[Array, Array]:
        """How far each count could fall, and rise."""
        raise NotImplementedError

    @property
    def guess(self) -> Array:
        """A finite η near each arm's own estimate."""
        raise NotImplementedError

    @property
    def interior(self) -> Mask:
        """The arms whose own estimate is finite."""
        return np.minimum(*self.room) > 0

    @cached_property
    def peak(self) -> tuple[Array, Moments]:
        """Each arm's own estimate, and its moments there: all 0 if the estimate is infinite."""
        eta, inside = self.guess, self.interior
        for _ in range(100):
            moments = Moments(*(np.where(inside, part, 0) for part in self.moments(eta)))
            step = moments.score / np.where(inside, moments.information, 1)
            eta = eta + step * damped(np.abs(step))
            if np.abs(step).max() < 1e-11:
                return eta, moments
        raise ConvergenceError("A study's own estimate was not found. Check for huge counts.")

    def take(self, studies: Mask) -> Self:
        """The chosen studies."""
        return replace(self, **{f.name: getattr(self, f.name)[studies] for f in fields(self)})

    def without(self, arms: Mask) -> Self:
        """A copy in which these arms are empty, so that their likelihood is 1."""
        blank = {f.name: np.where(arms, 0, getattr(self, f.name)) for f in fields(self)}
        return replace(self, **blank)


@dataclass(frozen=True)
class Binomial(Law):
    """x events and m non-events, with log odds η + offset."""

    x: Array
    m: Array
    offset: Array

    @cached_property
    def _constant(self) -> Array:
        return floats(gammaln(self.x + self.m + 1) - gammaln(self.x + 1) - gammaln(self.m + 1))

    def moments(self, eta: Array) -> Moments:
        log_p, log_q = log_expit(eta + self.offset), log_expit(-eta - self.offset)
        p, q = np.exp(log_p), np.exp(log_q)
        loglik = self.x * log_p + self.m * log_q + self._constant
        return Moments(loglik, self.x * q - self.m * p, (self.x + self.m) * p * q)

    def skew(self, eta: Array) -> Array:
        return floats(1 - 2 * expit(eta + self.offset))

    @property
    def room(self) -> tuple[Array, Array]:
        return self.x, self.m

    @property
    def guess(self) -> Array:
        return floats(np.log((self.x + 0.5) / (self.m + 0.5)) - self.offset)


@dataclass(frozen=True)
class Poisson(Law):
    """x events in time t, with log rate η."""

    x: Array
    t: Array

    @cached_property
    def _constant(self) -> Array:
        return floats(xlogy(self.x, self.t) - gammaln(self.x + 1))

    def moments(self, eta: Array) -> Moments:
        mean = self.t * np.exp(np.minimum(eta, _HUGE))
        return Moments(self.x * eta - mean + self._constant, self.x - mean, mean)

    def skew(self, eta: Array) -> Array:
        return np.ones_like(eta)

    @property
    def room(self) -> tuple[Array, Array]:
        return self.x, np.where(self.t > 0, np.inf, 0)

    @property
    def guess(self) -> Array:
        return floats(np.log((self.x + 0.5) / np.where(self.t > 0, self.t, 1)))


@dataclass(frozen=True)
class Conditional(Law):
    """A 2×2 table given its margins, with log odds ratio η."""

    a: Array
    b: Array
    c: Array
    d: Array

    @cached_property
    def _law(self) -> Hypergeometric:
        return Hypergeometric(self.a, self.b, self.c, self.d)

    @cached_property
    def _support(self) -> tuple[Array, Array] | None:
        """Every shift of the first cell and its log weight, if there are few enough to keep."""
        down, up = self.room
        size = int(np.max(down + up)) + 1
        if size > TERMS:
            return None
        shifts = np.arange(size) - down[..., None]
        return shifts, self._law.log_ratio(shifts)

    def moments(self, eta: Array) -> Moments:
        if self._support is None:
            return self._law.moments(eta)
        shifts, log_weights = self._support
        terms = log_weights + eta[..., None] * shifts
        top = terms.max(axis=-1)
        mass = np.exp(terms - top[..., None])
        total = mass.sum(axis=-1)
        mean = dot(mass, shifts) / total
        variance = dot(mass, (shifts - mean[..., None]) ** 2) / total
        return Moments(-top - np.log(total), -mean, variance)

    @property
    def room(self) -> tuple[Array, Array]:
        return self._law.room

    @property
    def guess(self) -> Array:
        return floats(np.log((self.a + 0.5) * (self.d + 0.5) / ((self.b + 0.5) * (self.c + 0.5))))


@dataclass(frozen=True)
class Probit(Law):
    """Φ(side · η): what is left, as τ → ∞, of a count at the top (+1) or bottom of its range."""

    side: Array

    def moments(self, eta: Array) -> Moments:
        u = self.side * eta
        loglik = log_ndtr(u)
        hazard = np.exp(-(u * u + LOG_2PI) / 2 - loglik)
        return Moments(loglik, self.side * hazard, hazard * (hazard + u))

    @property
    def room(self) -> tuple[Array, Array]:
        return floats(self.side > 0), floats(self.side < 0)
