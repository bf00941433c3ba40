"""The exact methods for one effect that all the studies share."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metafuse.cd.conditional import Law, conditional_likelihood, optimal, rough_axis
from metafuse.cd.shape import Shape
from metafuse.cd.wilks import any_peaks
from metafuse.effects.inputs import TwoByTwo
from metafuse.models.statistics import q_test
from metafuse.models.strata import Strata
from metafuse.numerics import binomial_profile
from metafuse.numerics.arrays import Array, floats, in_chunks
from metafuse.numerics.axis import Axis
from metafuse.numerics.conditional_poisson import ConditionalPoisson
from metafuse.numerics.hypergeometric import Hypergeometric

_PROFILES: dict[str, Callable[..., Array]] = {
    "OR": binomial_profile.odds_ratio,
    "RR": binomial_profile.risk_ratio,
    "RD": binomial_profile.risk_difference,
}


class Pooled(NamedTuple):
    """What a method finds. ``se`` is None where the curve's width must stand in for it."""

    shape: Shape
    weights: Array  # of the studies used
    se: float | None = None
    stats: Mapping[str, float] = {}
    notes: tuple[str, ...] = ()


def conditional_law(strata: Strata) -> Law:
    """The laws, given their margins, of the studies that have some room to vary."""
    strata.require_contrast()
    kind = Hypergeometric if isinstance(strata.counts, TwoByTwo) else ConditionalPoisson
    return kind(*strata.informative.arrays)


def spread_over(strata: Strata, weights: Array) -> Array:
    """The informative studies' weights, with 0 for the rest."""
    result = np.zeros(strata.used.sum())
    result[~strata.counts.no_contrast] = weights
    return result


def conditional(strata: Strata) -> Pooled:
    """Eq. 6.5 and 6.6 of Cunen and Hjort (2021)."""
    law = conditional_law(strata)
    shape = conditional_likelihood(law)
    if np.isinf(shape.estimate):
        # No study has any information at an infinite estimate, so weights are taken at a rough one.
        information = law.moments(floats([rough_axis(law).centre])).information
        return Pooled(shape, spread_over(strata, information), np.inf, {"loglik": 0.0})
    loglik, score, information = law.moments(floats([shape.estimate]))
    stats = q_test(float(np.sum(score**2 / information)), len(score) - 1)
    stats["loglik"] = float(loglik.sum())
    return Pooled(shape, spread_over(strata, information), shape.axis.scale, stats)


def convolved(strata: Strata) -> Pooled:
    """Eq. 6.3 of Cunen and Hjort (2021). It has the conditional method's likelihood and weights."""
    return conditional(strata)._replace(shape=optimal(conditional_law(strata)), se=None)


def profile(strata: Strata) -> Pooled:
    """The binomial likelihood, with each study's baseline risk profiled out."""
    counts, code = strata.counts, strata.effects.measure.code
    if not isinstance(counts, TwoByTwo):
        return conditional(strata)  # for Poisson counts, profiling and conditioning agree
    if code == "OR" or (code == "RR" and not np.any(counts.a + counts.c)):
        strata.require_contrast()

    def by_study(x: Array) -> Array:
        return _PROFILES[code](*counts.arrays, x[:, None])

    def loglik(x: Array) -> Array:
        return in_chunks(lambda i: floats(by_study(x[i]).sum(axis=1)), len(x), 4 * len(counts.a))

    axis = _rough_axis(strata, counts)
    # A study with no events gives the likelihood a corner at 0, which may be its peak.
    shape = replace(any_peaks(loglik, axis, [0], step=0.5), costly=True)
    centre = shape.estimate if np.isfinite(shape.estimate) else axis.centre
    near = Axis.around(centre, axis.scale, axis.lower, axis.upper)
    # A study's weight is its share of the curvature, near the estimate.
    left, middle, right = by_study(near.centre + near.scale * floats([-0.4, 0, 0.4]))
    falls = np.maximum(2 * middle - left - right, 0)
    return Pooled(shape, falls if falls.any() else counts.n1 + counts.n2)


def _rough_axis(strata: Strata, counts: TwoByTwo) -> Axis:
    """Inverse-variance pooling with ½ added to each cell."""
    measure = strata.effects.measure
    assert measure.formula is not None
    y, v = measure.formula(counts.plus(np.full(len(counts.a), 0.5)))
    bounds = (-1, 1) if measure.code == "RD" else (-np.inf, np.inf)
    return Axis.around(float(np.average(y, weights=1 / v)), float(np.sum(1 / v) ** -0.5), *bounds)
