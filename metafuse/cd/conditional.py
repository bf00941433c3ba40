"""Curves for a common log odds ratio from the conditional likelihood of 2×2 tables."""

import numpy as np

from metafuse.cd.shape import Shape
from metafuse.cd.wilks import single_peak
from metafuse.numerics.arrays import Array, at, floats, in_chunks
from metafuse.numerics.axis import Axis
from metafuse.numerics.hypergeometric import TERMS, Hypergeometric
from metafuse.numerics.roots import invert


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
