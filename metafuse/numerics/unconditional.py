"""Exact unconditional tests of one 2×2 table's risk difference δ = p₁ − p₂.

    T = (x₁/n₁ − x₂/n₂ − δ) / √(p̃₁q̃₁/n₁ + p̃₂q̃₂/n₂),     p̃ = (x + ½) / (n + 1)

Each mid-p tail of T is maximised over 15 control risks that span a 99.95% interval, less those
that δ rules out, and 0.0005 is added for the chance that the interval misses (Tian et al. 2009).

No table of all (x₁, x₂) is made. Given x₂, the x₁ with T < t lie between the roots of a quadratic,
so a tail is one sum over the probable x₂, and its cost grows as √n.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, expit, gammaln, logit

from metafuse.numerics.arrays import Array, Mask, floats, in_chunks

MISS = 0.0005
_HIGHEST = 1 - 1e-6  # a p-value of 1 would have an infinite logit, and outvote every other study
_RISKS = 15
_TIE = 1e-9  # statistics this close are equal
_NODES = 121
_JUMPS = 100
_OUTCOMES = 20_000  # with more probable outcomes than this, none makes a jump that matters


@dataclass(frozen=True)
class Arm:
    """x events among n."""

    x: float
    n: float

    def limits(self, miss: float) -> tuple[float, float]:
        """The Clopper-Pearson interval."""
        x, n = self.x, self.n
        low = betaincinv(x, n - x + 1, miss / 2) if x > 0 else 0
        high = 1 - betaincinv(n - x, x + 1, miss / 2) if x < n else 1
        return float(low), float(high)

    def variance(self, x: "Array | float") -> Array:
        """The estimated variance of x / n, which is never 0."""
        p = (floats(x) + 0.5) / (self.n + 1)
        return p * (1 - p) / self.n

    def outcomes(self, low: float, high: float, sds: float = 6.5) -> Array:
        """The counts that are not negligible at some risk from ``low`` to ``high``."""
        p = floats([low, high])
        margin = sds * np.sqrt(self.n * p * (1 - p)) + sds
        first, last = np.clip(np.round(self.n * p + floats([-1, 1]) * margin), 0, self.n)
        return floats(np.arange(first, last + 1))

    def mass(self, x: Array, p: Array) -> Array:
        """The binomial probability."""
        p = np.clip(p, 1e-30, 1 - 1e-16)
        choices = gammaln(self.n + 1) - gammaln(x + 1) - gammaln(self.n - x + 1)
        # The floor spares exp its slow path for results that underflow.
        return floats(np.exp(np.maximum(choices + x * logit(p) + self.n * np.log1p(-p), -300)))


@dataclass(frozen=True)
class Envelope:
    """The running maximum of a tail that is known at ``nodes``, and smooth between them."""

    nodes: Array
    logits: Array

    @cached_property
    def _peaks(self) -> Array:
        return np.maximum.accumulate(self.logits)

    def __call__(self, x: Array) -> Array:
        """The logit of the p-value."""
        passed = self._peaks[np.maximum(np.searchsorted(self.nodes, x, "right") - 1, 0)]
        return evidence(expit(np.maximum(np.interp(x, self.nodes, self.logits), passed)))


def evidence(tail: Array) -> Array:
    """The logit of the p-value that a maximised tail gives."""
    return floats(logit(np.minimum(tail + MISS, _HIGHEST)))


@dataclass(frozen=True)
class DifferenceTest:
    """The two one-sided tests of one table."""

    treated: Arm
    control: Arm

    @property
    def estimate(self) -> float:
        """The observed risk difference."""
        return self.treated.x / self.treated.n - self.control.x / self.control.n

    @cached_property
    def se(self) -> float:
        """The denominator of the observed T."""
        return float(self._spread(self.treated.x, self.control.x))

    def envelopes(self) -> tuple[Envelope, Envelope]:
        """The p-values of "at most δ" as a function of δ, and of "at least δ" as one of −δ.

        The tails are saw-toothed, so each is replaced by its running maximum, which nests the
        study's intervals. That is set by the tips of the teeth, so these are located exactly.
        """
        nodes = self._nodes()
        tails = self.tails(nodes)
        jumps = self._jumps(nodes, tails)
        nodes, first = np.unique(np.append(nodes, jumps), return_index=True)
        tails = np.concatenate([tails, self.tails(jumps)])[first]
        upper, lower = logit(np.clip(tails, 1e-7, 1 - 1e-5)).T
        return Envelope(nodes, upper), Envelope(-nodes[::-1], lower[::-1])

    def tails(self, delta: Array) -> Array:
        """The largest mid-p P(T > t) and P(T < t), in two columns. 0 where no risk allows δ."""
        order = np.argsort(delta)  # neighbours share their probable outcomes
        tails = np.empty((len(delta), 2))
        width = _RISKS * max(len(self._controls), int(4 * self.treated.n**0.5), 200)
        if len(delta):
            tails[order] = in_chunks(lambda i: self._tails(delta[order][i]), len(delta), width)
        return tails

    @cached_property
    def _risks(self) -> Array:
        return floats(np.linspace(*self.control.limits(MISS), _RISKS))

    @cached_property
    def _controls(self) -> Array:
        return self.control.outcomes(self._risks[0], self._risks[-1])

    @cached_property
    def _control_mass(self) -> Array:
        return self.control.mass(self._controls[:, None], self._risks)

    def _allowed(self, delta: Array) -> Mask:
        """Whether p₂ + δ is a risk, for each δ and each p₂."""
        return (delta[:, None] >= -self._risks) & (delta[:, None] <= 1 - self._risks)

    def _spread(self, x1: "Array | float", x2: "Array | float") -> Array:
        return np.sqrt(self.treated.variance(x1) + self.control.variance(x2))

    def _tails(self, delta: Array) -> Array:
        p1 = np.clip(delta[:, None] + self._risks, 0, 1)
        x1 = self.treated.outcomes(p1.min(), p1.max())
        below = np.zeros((len(delta), len(x1) + 1, _RISKS))
        np.cumsum(self.treated.mass(x1[:, None], p1[:, None]), axis=1, out=below[:, 1:])
        t, rows = (self.estimate - delta) / self.se, np.arange(len(delta))[:, None]
        inner = np.zeros((len(delta), len(self._controls), _RISKS))
        for tie in (-_TIE, _TIE):  # averaging the two counts a tie as a half
            ends = self._inner(delta[:, None], (np.abs(t) + tie)[:, None], (t >= 0)[:, None])
            first, last = np.clip(np.ceil(ends) - x1[0], 0, len(x1)).astype(np.intp)
            inner += below[rows, last] - below[rows, first]
        near = np.einsum("dxp,xp->dp", inner, self._control_mass) / 2
        both = np.where(t[:, None] >= 0, [1 - near, near], [near, 1 - near])
        return floats(np.max(both, axis=2, where=self._allowed(delta), initial=0).T)

    def _inner(self, delta: Array, size: Array, positive: Mask) -> Array:
        """For each x₂, the ends of the run of x₁ with T < size, or T > −size if not positive.

        With y = ±(p̃₁ − ½) that is y − centre < slope √(radius² − y²): a line under an ellipse.
        """
        n, x2, sign = self.treated.n, self._controls, np.where(positive, 1.0, -1.0)
        centre = sign * (x2 / self.control.n + delta - 0.5) * n / (n + 1)
        radius = np.sqrt(0.25 + n * self.control.variance(x2))
        slope = size * np.sqrt(n) / (n + 1)
        half = slope * np.sqrt(np.maximum((1 + slope**2) * radius**2 - centre**2, 0))
        low = np.where(centre < -radius, (centre - half) / (1 + slope**2), -1)
        high = np.where(centre > radius, 1, (centre + half) / (1 + slope**2))
        return floats(np.sort(n / 2 + (n + 1) * sign * np.array([low, high]), axis=0))

    def _nodes(self) -> Array:
        """Values of δ, closest near the estimate, beyond which the tails no longer change."""
        (least, most), (low, high) = self.treated.limits(1e-10), self.control.limits(1e-10)
        ends = floats([least - high, most - low])
        first, last = np.arcsinh((ends - self.estimate) / (2 * self.se))
        u = np.linspace(first, last, _NODES)
        # A tail jumps where a control risk is ruled out, and changes fast just before that.
        offsets = self.se * floats([-_TIE, 0, 0.002, 0.02])[:, None]
        edges = np.append(offsets - self._risks, 1 - self._risks - offsets)
        edges = edges[np.abs(edges - np.clip(edges, *ends)) < 0.01 * self.se]
        return np.unique(np.append(self.estimate + 2 * self.se * np.sinh(u), edges))

    def _jumps(self, nodes: Array, tails: Array) -> Array:
        """Both sides of each δ at which a probable outcome's T passes the observed one."""
        counts = [arm.outcomes(*arm.limits(0.01), sds=2) for arm in (self.treated, self.control)]
        if len(counts[0]) * len(counts[1]) > _OUTCOMES:
            return np.empty(0)
        x1, x2 = (x.ravel() for x in np.meshgrid(*counts))
        difference, spread = x1 / self.treated.n - x2 / self.control.n, self._spread(x1, x2)
        with np.errstate(divide="ignore", invalid="ignore"):
            delta = (self.estimate * spread - difference * self.se) / (spread - self.se)
        real = (delta > nodes[0]) & (delta < nodes[-1]) & (np.abs(spread / self.se - 1) > 1e-8)
        x1, x2, delta, spread = x1[real, None], x2[real, None], delta[real], spread[real]
        mass = self.treated.mass(x1, delta[:, None] + self._risks) * self._allowed(delta)
        mass *= self.control.mass(x2, self._risks)
        smaller = np.minimum(tails, 1 - tails).min(axis=1)
        effect = mass.max(axis=1) / (np.interp(delta, nodes, smaller) + MISS)
        chosen = np.argsort(-effect)[: min(_JUMPS, int(np.count_nonzero(effect > 1e-3)))]
        clear = 4 * _TIE / np.abs(1 / spread[chosen] - 1 / self.se)
        return np.append(delta[chosen] - clear, delta[chosen] + clear)
