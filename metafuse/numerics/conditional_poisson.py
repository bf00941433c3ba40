"""Two Poisson counts given their sum: X₁ ~ binomial(x₁ + x₂, expit(ψ + log(t₁ / t₂)))."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, log_expit

from metafuse.numerics.arrays import Array, floats
from metafuse.numerics.hypergeometric import Moments, log_rising, window


@dataclass(frozen=True)
class ConditionalPoisson:
    """The laws of studies with events x and person-times t, where ψ is the log rate ratio."""

    x1: Array
    t1: Array
    x2: Array
    t2: Array

    @property
    def room(self) -> tuple[Array, Array]:
        """How far the first count could fall, and rise, without changing the sum."""
        return self.x1, self.x2

    def rough(self) -> tuple[Array, Array]:
        """Each study's estimate and variance, with ½ added to each count."""
        x1, x2 = self.x1 + 0.5, self.x2 + 0.5
        return np.log(x1 * self.t2 / (x2 * self.t1)), 1 / x1 + 1 / x2

    def moments(self, psi: Array) -> Moments:
        """The log-probability of each study, with its derivatives."""
        x1, x2, eta = self.x1, self.x2, psi + np.log(self.t1 / self.t2)
        p, q = expit(eta), expit(-eta)
        ways = log_rising(x1, x2) - gammaln(x2 + 1)
        loglik = ways + x1 * log_expit(eta) + x2 * log_expit(-eta)
        return Moments(floats(loglik), x1 * q - x2 * p, (x1 + x2) * p * q)

    def mass(self, psi: float) -> tuple[Array, Array]:
        """For a single study, the values of X₁ − x₁ that matter, and their probabilities."""
        moments = self.moments(floats([psi]))
        shifts = window(-moments.score[0], moments.information[0] ** 0.5, self.room)
        odds = (psi + np.log(self.t1 / self.t2)) * shifts
        logs = odds - log_rising(self.x1, shifts) - log_rising(self.x2, -shifts)
        return shifts, np.exp(moments.loglik + logs)
