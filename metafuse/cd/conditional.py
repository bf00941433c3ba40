"""Curves for a log odds ratio or rate ratio, from count tables given their margins."""

from dataclasses import fields, replace
from typing import TypeAlias

import numpy as np
from scipy.special import logsumexp, ndtri_exp

from metafuse.cd.curve import Curve
from metafuse.cd.families import events_of
from metafuse.cd.shape import Shape
from metafuse.cd.wilks import single_peak
from metafuse.numerics.arrays import Array, at, floats, in_chunks
from metafuse.numerics.axis import Axis
from metafuse.numerics.conditional_poisson import ConditionalPoisson
from metafuse.numerics.hypergeometric import TERMS, Hypergeometric
from metafuse.numerics.roots import Family, invert

Law: TypeAlias = Hypergeometric | ConditionalPoisson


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
        values, chances = law.mass(truth)
        shifts = rng.choice(values, n, p=chances)
        return lambda psi, which: law.moments(psi).loglik + shifts[which] * psi

    estimate = None if np.isfinite(exact.estimate) else exact.estimate
    shape = Shape.of(score, axis, estimate, loglik=exact.loglik, sampler=sampler, costly=True)
    return Curve(shape, name)


def _no_data(truth: float, n: int, rng: np.random.Generator) -> Family:
    return lambda psi, which: np.zeros_like(psi)


def conditional_likelihood(law: Law) -> Shape:
    """Eq. 6.5 and 6.6 of Cunen and Hjort (2021), for tables that each have some room to vary."""

    def total(field: str, psi: Array) -> Array:
        def part(i: slice) -> Array:
            return floats(getattr(law.moments(psi[i, None]), field).sum(axis=1))

        return in_chunks(part, len(psi), TERMS * len(law.room[0]))

    def loglik(psi: Array) -> Array:
        return total("loglik", psi)

    axis = rough_axis(law)
    down, up = law.room
    if not (down.any() and up.any()):
        # Every table is as extreme as its margins allow, so its probability tends to 1.
        return replace(
            single_peak(loglik, np.inf if down.any() else -np.inf, 0.0, axis), costly=True
        )
    estimate = float(invert(lambda psi: -total("score", psi), np.zeros(1), axis)[0])
    se = float(total("information", floats([estimate]))[0] ** -0.5)
    shape = single_peak(loglik, estimate, at(loglik, estimate), Axis(estimate, se))
    return replace(shape, costly=True)


def optimal(law: Law) -> Shape:
    """C(ψ) = P(B > b) + ½ P(B = b), for the first groups' total B (Cunen and Hjort 2021, eq. 6.3).

    The tables' laws are convolved once, at the estimate, where b is in the middle of the mass.
    At any other ψ the smaller tail is those probabilities tilted by exp((ψ − ψ̂)(B − b)), which
    only shrinks them, so it is accurate however far out ψ is.
    """
    exact = conditional_likelihood(law)
    finite = np.isfinite(exact.estimate)
    shifts, chances = _total(law, exact.estimate) if finite else (np.zeros(1), np.ones(1))
    logs = np.log(chances) - np.log(2) * (shifts == 0)

    def tail(psi: Array) -> Array:
        gap = (psi - exact.estimate if finite else 0 * psi)[:, None]
        away = np.where(gap < 0, shifts >= 0, shifts <= 0)
        return floats(logsumexp(np.where(away, logs + gap * shifts, -np.inf), axis=1))

    def score(psi: Array) -> Array:
        psi = exact.axis.in_reach(psi)
        small = exact.converted(psi) + in_chunks(lambda i: tail(psi[i]), len(psi), len(shifts))
        return floats(np.where(psi < exact.estimate, 1, -1) * ndtri_exp(small))

    return Shape.of(
        score, exact.axis, None if finite else exact.estimate, loglik=exact.loglik, costly=True
    )


def _total(law: Law, psi: float) -> tuple[Array, Array]:
    """The values of B − b that matter at ψ, and their probabilities."""
    first, chances = 0.0, np.ones(1)
    for single in one_by_one(law):
        shifts, own = single.mass(psi)
        chances = np.convolve(chances, own)
        kept = np.flatnonzero(chances > 1e-25 * chances.max())
        first, chances = first + shifts[0] + kept[0], chances[kept[0] : kept[-1] + 1]
    return first + floats(np.arange(len(chances))), chances


def one_by_one(law: Law) -> list[Law]:
    """The law of each study alone."""
    columns = [getattr(law, field.name) for field in fields(law)]
    return [type(law)(*row) for row in floats(columns).T[:, :, None]]


def rough_axis(law: Law) -> Axis:
    """Roughly where the common effect lies, by inverse-variance pooling."""
    y, v = law.rough()
    return Axis(float(np.average(y, weights=1 / v)), float(np.sum(1 / v) ** -0.5))
