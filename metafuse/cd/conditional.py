"""Curves for a log odds ratio from the conditional likelihood of 2×2 tables."""

import numpy as np

from metafuse.cd.curve import Curve
from metafuse.cd.families import events_of
from metafuse.cd.shape import Shape
from metafuse.cd.wilks import single_peak
from metafuse.numerics.arrays import Array, at, floats, in_chunks
from metafuse.numerics.axis import Axis
from metafuse.numerics.hypergeometric import TERMS, Hypergeometric
from metafuse.numerics.roots import Family, invert


def two_by_two(ai: int, n1i: int, ci: int, n2i: int, *, name: str = "log odds ratio") -> Curve:
    """The exact curve for one table's log odds ratio, from ai of n1i events against ci of n2i.

    C(ψ) = P(A > a) + ½ P(A = a) under the noncentral hypergeometric law, whose log-probability
    is the exact log-likelihood (Cunen and Hjort 2021, eq. 6.4 and 6.5). A zero cell gives an
    infinite estimate. A table with no events has no estimate, and adds nothing to a fusion.

    Example:
        >>> from metafuse import cd
        >>> cd.two_by_two(0, 116, 3, 117)
        Confidence curve for log odds ratio: -inf, 95% [-inf, 0.541317]
    """
    (a, n1), (c, n2) = events_of("ai", ai, "n1i", n1i), events_of("ci", ci, "n2i", n2i)
    law = Hypergeometric(*floats([[a], [n1 - a], [c], [n2 - c]]))
    axis = rough_axis(law)
    if not np.any(law.room):
        flat = Shape(np.zeros_like, np.nan, axis, loglik=np.zeros_like, sampler=_no_data)
        return Curve(flat, name, ("The table has no events, or only events: it has no estimate.",))
    exact = conditional_likelihood(law)

    def score(psi: Array) -> Array:
        psi = axis.in_reach(psi)
        return -in_chunks(
            lambda i: law.mid_tails(psi[i]).score, len(psi), int(20 * min(n1, n2) ** 0.5)
        )

    def sampler(truth: float, n: int, rng: np.random.Generator) -> Family:
        shifts = law.sample(truth, n, rng)
        return lambda psi, which: law.moments(psi).loglik + shifts[which] * psi

    estimate = None if np.isfinite(exact.estimate) else exact.estimate
    shape = Shape.of(score, axis, estimate, loglik=exact.loglik, sampler=sampler, costly=True)
    return Curve(shape, name)


def _no_data(truth: float, n: int, rng: np.random.Generator) -> Family:
    return lambda psi, which: np.zeros_like(psi)


def conditional_likelihood(law: Hypergeometric) -> Shape:
    """Eq. 6.5 and 6.6 of Cunen and Hjort (2021), for tables that each have some room to vary."""

    def total(field: str, psi: Array) -> Array:
        def part(i: slice) -> Array:
            return floats(getattr(law.moments(psi[i, None]), field).sum(axis=1))

        return in_chunks(part, len(psi), TERMS * len(law.a))

    def loglik(psi: Array) -> Array:
        return total("loglik", psi)

    axis = rough_axis(law)
    down, up = law.room
    if not (down.any() and up.any()):
        # Every table is as extreme as its margins allow, so its probability tends to 1.
        return single_peak(loglik, np.inf if down.any() else -np.inf, 0.0, axis)
    estimate = float(invert(lambda psi: -total("score", psi), np.zeros(1), axis)[0])
    se = float(total("information", floats([estimate]))[0] ** -0.5)
    return single_peak(loglik, estimate, at(loglik, estimate), Axis(estimate, se))


def rough_axis(law: Hypergeometric) -> Axis:
    """Roughly where the log odds ratio lies, from Woolf's estimates with ½ added to each cell."""
    a, b, c, d = (cell + 0.5 for cell in (law.a, law.b, law.c, law.d))
    w = 1 / (1 / a + 1 / b + 1 / c + 1 / d)
    return Axis(float(np.average(np.log(a * d / (b * c)), weights=w)), float(np.sum(w) ** -0.5))
