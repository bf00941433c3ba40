"""Generalised linear mixed models for counts: the global maximum, and the saturated model.

A study's first coordinate is its effect x′β. If it has two arms, the second is its baseline.
The shared parameters are β, then any common baseline, then σ (of the baselines), then τ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metafuse.numerics.arrays import Array, Mask, floats
from metafuse.numerics.glmm_climb import LARGEST_SCALE, Point, Surface
from metafuse.numerics.glmm_integrals import Marginal
from metafuse.numerics.glmm_laws import Law, Probit

_TIE = 1e-9  # log-likelihoods closer than this are equal


class Saturated(NamedTuple):
    """The model with a free effect for each study, and Wald's test of x′β against it."""

    loglik: float
    wald: float


@dataclass(frozen=True)
class Glmm:
    """A model for studies of one or two arms."""

    law: Law
    x: Array  # (k, p), with columns of about unit size
    random_effects: bool
    random_baselines: bool = False
    coding: float = 0.5  # the first arm's share of the random effect

    @property
    def paired(self) -> bool:
        """Whether each study has two arms."""
        return len(self.law.room[0].T) == 2

    @property
    def _fixed(self) -> Array:
        return floats([[1, 1], [0, 1]] if self.paired else [[1]])

    def _surface(self, tau: bool) -> Surface:
        (k, p), common = self.x.shape, self.random_baselines
        columns = [[1.0, 1.0]] * common + [
            [self.coding, self.coding - 1] if self.paired else [1]
        ] * tau
        random = floats(columns).reshape(len(columns), len(self._fixed)).T
        rest, q = common + len(columns), len(self._fixed) + len(columns)
        layout = np.zeros((k, q, p + rest))
        layout[:, 0, :p], layout[:, q - rest :, p:] = self.x, np.eye(rest)
        marginal = Marginal(self.law, self._fixed, random, common and self.random_effects)
        return Surface(marginal, layout, 1 if self.paired and not common else None)

    @cached_property
    def _guesses(self) -> tuple[Array, Array]:
        """Each study's rough effect, and roughly its variance."""
        guess = self.law.guess[:, 0]
        variance = sum(1 / (room[:, 0] + 0.5) for room in self.law.room)
        return guess[:, 0] - self.paired * guess[:, -1], floats(variance).sum(axis=1)

    @cached_property
    def _starts(self) -> Array:
        """Standard deviations from below the best study's standard error to past the effects."""
        effects, variances = self._guesses
        low, high = np.sqrt(variances.min()) / 2, max(3.0, float(effects.std()))
        if not self.law.interior.any():
            high = 10.0
        return floats(np.geomspace(low, high, int(np.log(high / low) / np.log(4)) + 2))

    @cached_property
    def equal(self) -> Point:
        """The maximum at τ = 0."""
        effects, variances = self._guesses
        beta = np.linalg.lstsq(self.x / np.sqrt(variances)[:, None], effects / np.sqrt(variances))[
            0
        ]
        baselines, surface = self.law.guess[:, 0, -1], self._surface(False)
        if not self.random_baselines:
            return surface.climb(floats(beta), baselines)
        return self._best_sigma(surface, np.append(beta, baselines.mean()), baselines)

    def _best_sigma(self, surface: Surface, start: Array, own: Array) -> Point:
        summits: list[Point] = []
        for sigma in (0.0, *self._starts):
            summits.append(surface.climb(np.append(start, sigma), own, summits))
        return _highest(summits)

    @cached_property
    def best(self) -> Point:
        """The global maximum. It has a τ only if that is above 0."""
        equal = self.equal
        if not self.random_effects:
            return equal
        surface, starts = self._surface(True), [equal.shared]
        if self.random_baselines:  # σ = 0 is a stationary point, which a climb would never leave
            sigmas = 0.0, max(abs(equal.shared[-1]), self._starts[0]), self._starts[-1]
            starts = [np.append(equal.shared[:-1], sigma) for sigma in sigmas]
        summits = [equal._replace(shared=np.append(equal.shared, 0))]
        for start in starts:
            for tau in self._starts:
                summits.append(surface.climb(np.append(start, tau), equal.own, summits))
        best = _highest(summits)
        return equal if best is summits[0] else best

    @property
    def tau(self) -> float:
        """The standard deviation of the effects."""
        return 0.0 if self.best is self.equal else abs(float(self.best.shared[-1]))

    @property
    def sigma(self) -> float:
        """The standard deviation of random baselines."""
        sigma = abs(float(self.best.shared[self.x.shape[1] + 1])) if self.random_baselines else 0
        return sigma if sigma > 1e-8 else 0.0

    @property
    def endless(self) -> bool:
        """Whether the likelihood is highest as a standard deviation grows without limit."""
        if max(self.tau, self.sigma) > LARGEST_SCALE:
            return True
        if not self.random_effects or self.paired or self.law.interior.any():
            return False
        limit = replace(self, law=Probit(np.sign(self.law.room[0]) * 2 - 1))._surface(False)
        top = limit.climb(np.zeros(self.x.shape[1]), np.zeros(len(self.x)))
        return top.loglik > self.best.loglik - _TIE

    @property
    def separated(self) -> bool:
        """Whether some coefficients can move for ever without lowering the likelihood."""
        down, up = (room[:, 0] > 0 for room in self.law.room)
        if self.random_baselines:
            x = np.kron([[1], [0]], self.x)
            return _recedes(np.column_stack([x, np.ones(len(x))]), down.T.ravel(), up.T.ravel())
        if self.paired:  # with its baseline free, one arm must fall as the other rises
            return _recedes(self.x, down[:, 0] & up[:, 1], up[:, 0] & down[:, 1])
        return _recedes(self.x, down[:, 0], up[:, 0])

    def saturated(self) -> Saturated | None:
        """None if its σ is endless. A study with an infinite effect adds nothing to Wald's test."""
        if self.random_baselines:
            return self._saturated_with_sigma()
        eta, (loglik, _, information) = self.law.peak
        finite = self.law.interior.all(axis=(1, 2))
        effects = eta[finite, 0, 0] - self.paired * eta[finite, 0, -1]
        root = (1 / information[finite, 0]).sum(axis=1) ** -0.5
        wald = _residual(self.x[finite] * root[:, None], effects * root)
        return Saturated(float(loglik.sum()), wald)

    def _saturated_with_sigma(self) -> Saturated | None:
        p, model = self.x.shape[1], self._surface(False)
        law = self.law.without(~self.law.interior & np.array([True, False]))
        surface = Surface(replace(model.marginal, law=law), model.layout[:, :, p:], own=0)
        baseline = self.equal.shared[p : p + 1]
        top = self._best_sigma(surface, baseline, law.guess[:, 0, 0] - baseline)
        if abs(top.shared[-1]) > LARGEST_SCALE:
            return None
        # The least value of the information's quadratic form, over β, the baseline and σ.
        bends, directions = np.linalg.eigh(top.information)
        root = np.sqrt(top.own_information)
        studies = np.column_stack([self.x, top.coupling]) * root[:, None]
        shared = np.column_stack([np.zeros((2, p)), (directions * np.sqrt(np.abs(bends))).T])
        wald = _residual(np.vstack([studies, shared]), np.append(top.own * root, [0, 0]))
        return Saturated(top.loglik, wald)


def _highest(summits: list[Point]) -> Point:
    """The first of the highest, so that a tie goes to a variance of exactly 0."""
    top = max(summit.loglik for summit in summits)
    return next(summit for summit in summits if summit.loglik > top - _TIE)


def _residual(x: Array, y: Array) -> float:
    return float(np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)) if len(y) else 0.0


def _recedes(x: Array, down: Mask, up: Mask) -> bool:
    """Whether a direction moves each x′β only towards the end of the range where its count is.

    This is separation, as in logistic regression (Albert and Anderson 1984).
    """
    p, inside = x.shape[1], x[down & up]
    if len(inside) >= p and np.linalg.matrix_rank(inside, tol=1e-9) == p:
        return False
    outward = np.vstack([x[down], -x[up]])  # a count that could fall is harmed by a lower x′β
    if len(outward) < p or np.linalg.matrix_rank(outward, tol=1e-9) < p:
        return True
    if p == 1:
        return bool(outward.min() > -1e-9 or outward.max() < 1e-9)
    from scipy.optimize import linprog

    found = linprog(-outward.sum(axis=0), -outward, np.zeros(len(outward)), bounds=(-1, 1))
    return bool(found.fun is not None and found.fun < -1e-6)
