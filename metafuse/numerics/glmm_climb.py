"""Newton's method for a sum of study likelihoods, at a cost linear in the number of studies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metafuse.errors import ConvergenceError
from metafuse.numerics.arrays import EPS, Array
from metafuse.numerics.glmm_integrals import Local, Marginal

LARGEST_SCALE = 30.0  # a standard deviation, in logs, past which a climb is given up as endless


class Point(NamedTuple):
    """Parameters, and the likelihood around them with the studies' own parameters eliminated."""

    shared: Array  # (P,), ending with the standard deviations
    own: Array  # (k,)
    loglik: float
    gradient: Array  # (P,)
    information: Array  # (P, P)
    own_information: Array  # (k,)
    own_step: Array  # (k,): the Newton step if the shared parameters stay put
    coupling: Array  # (k, P): how far an own parameter falls as a shared one rises
    weights: Array  # (k,): each study's information about its effect


@dataclass(frozen=True)
class Surface:
    """A log-likelihood. A study's coordinates are ``layout @ shared``, but for one of its own."""

    marginal: Marginal
    layout: Array  # (k, q, P)
    own: int | None = None

    def scales(self, shared: Array) -> Array:
        """The standard deviations among the shared parameters."""
        return np.abs(shared[len(shared) - self.marginal.random.shape[1] :])

    @cached_property
    def noise(self) -> float:
        """A bound on the log-likelihood's rounding error."""
        return 1e-11 + 200 * EPS * float(np.sum(np.minimum(*self.marginal.law.room)))

    def coordinates(self, shared: Array, own: Array) -> Array:
        """Each study's coordinates, as (k, q)."""
        theta = self.layout @ shared
        if self.own is not None:
            theta[:, self.own] = own
        return theta

    def at(self, shared: Array, own: Array) -> Point:
        """The likelihood and its derivatives."""
        local = self.marginal(self.coordinates(shared, own))
        (loglik, gradient, hessian), bend, step, coupling = self._eliminate(local)
        flat = self.layout.reshape(-1, len(shared))
        return Point(
            shared,
            own,
            float(loglik.sum()),
            gradient.ravel() @ flat,
            -flat.T @ (hessian @ self.layout).reshape(flat.shape),
            bend,
            step,
            (coupling[:, None] @ self.layout)[:, 0],
            np.maximum(-hessian[:, 0, 0], 0),
        )

    def _eliminate(self, local: Local) -> tuple[Local, Array, Array, Array]:
        """The Schur complement of each study's own coordinate."""
        loglik, gradient, hessian = local
        if self.own is None:
            return local, np.zeros_like(loglik), np.zeros_like(loglik), np.zeros_like(gradient)
        cross, bend = hessian[:, self.own], np.abs(hessian[:, self.own, self.own])
        safe = np.maximum(bend, 1e-12)
        step, coupling = gradient[:, self.own] / safe, -cross / safe[:, None]
        reduced = gradient + cross * step[:, None], hessian - cross[..., None] * coupling[:, None]
        return Local(loglik, *reduced), bend, step, coupling

    def climb(self, shared: Array, own: Array, known: Sequence[Point] = ()) -> Point:
        """The summit above a start, or a point past ``LARGEST_SCALE`` that is still climbing."""
        point, radius, close = self.at(shared, own), 2.0, False
        for _ in range(300):
            step = _uphill(point)
            own_step = point.own_step - point.coupling @ step
            gain = float(point.gradient @ step + point.own_information @ point.own_step**2)
            size = np.abs(self.coordinates(step, own_step)).max()
            ahead, here = self.scales(point.shared + step), self.scales(point.shared)
            if gain < 1e-20 or (close and gain < self.noise):
                return point
            if ((ahead > here) & (here > LARGEST_SCALE)).any():
                return point
            for summit in known:
                if self._bound_for(summit, point, ahead, gain):
                    return summit
            close = gain < self.noise
            share = min(1, radius / size, *(1 + here) / np.maximum(self.scales(step), 1e-12))
            point, share = self._advance(point, step, own_step, gain, share)
            radius = max(2 * share * size, 1.0)
        raise ConvergenceError(_STUCK)

    def _bound_for(self, summit: Point, point: Point, ahead: Array, gain: float) -> bool:
        """Whether the next step would land on a summit that an earlier climb found."""
        scales = self.scales(summit.shared)
        height = abs(point.loglik + gain / 2 - summit.loglik)
        near = np.allclose(ahead, scales, rtol=0.02, atol=0.002)
        return gain < 0.01 and height < gain / 4 and near

    def _advance(
        self, point: Point, step: Array, own_step: Array, gain: float, share: float
    ) -> tuple[Point, float]:
        """The first of a shrinking series of shares of a step that climbs enough (Armijo)."""
        for _ in range(40):
            trial = self.at(point.shared + share * step, point.own + share * own_step)
            if trial.loglik >= point.loglik + share * gain / 10 - self.noise:
                return trial, share
            share /= 3
        raise ConvergenceError(_STUCK)


_STUCK = "The likelihood's maximum was not found. Try another model, or fewer moderators."


def _uphill(point: Point) -> Array:
    """Newton's step, turned uphill in any direction where the likelihood is convex."""
    bends, directions = np.linalg.eigh(point.information)
    bends = np.maximum(np.abs(bends), 1e-14 * np.abs(bends).max() + 1e-14)
    step: Array = directions @ (point.gradient @ directions / bends)
    return step
