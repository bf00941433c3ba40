"""gmeta's exact1 and exact2: 2×2 tables combined through their exact p-value functions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from metafuse.cd.conditional import rough_axis
from metafuse.cd.shape import Shape
from metafuse.effects.compute import ZeroCells
from metafuse.errors import DataError
from metafuse.models.curve_fit import curve_fit
from metafuse.models.fit import Fit
from metafuse.models.strata import INFINITE, Strata
from metafuse.numerics.arrays import Array, floats, in_chunks
from metafuse.numerics.axis import Axis
from metafuse.numerics.beta_risks import precisions
from metafuse.numerics.hypergeometric import TERMS, Hypergeometric
from metafuse.numerics.logistic_sum import LogisticSum
from metafuse.numerics.roots import invert
from metafuse.numerics.unconditional import Arm, DifferenceTest
from metafuse.tables.columns import Spec, Table
from metafuse.tables.options import confidence_level

_WHOLE_RANGE = (
    "At this level the tables do not exclude a risk difference of −1 or 1. No study's p-value is "
    "below 0.0005, so a few studies cannot reach a very high level."
)


def exact1(
    data: pd.DataFrame | None,
    columns: Mapping[str, Spec],
    *,
    slab: "Spec | None",
    level: float,
    weights: "Spec | None",
) -> Fit:
    """The common log odds ratio ψ, by the method of Liu, Liu and Xie (2014).

    C(ψ) = Φ(Σ wᵢ Φ⁻¹(Hᵢ(ψ)) / √Σwᵢ²), where Hᵢ = P(A > aᵢ) + ½ P(A = aᵢ) under the noncentral
    hypergeometric law. By default wᵢ = (1/n₁p₁q₁ + 1/n₂p₂q₂)^−½ at empirical Bayes risks. A table
    with no events has Hᵢ = ½ and keeps its weight, so it widens the interval.

    Example:
        >>> import metafuse as mf
        >>> fit = mf.gmeta(mf.datasets.load("catheters"), method="exact1")
        >>> round(fit.estimate, 3), round(fit.ci_lb, 3), round(fit.ci_ub, 3)
        (-1.228, -1.734, -0.769)
    """
    level = confidence_level(level)
    strata = Strata.read(data, "OR", columns, slab, ZeroCells(drop00=True))
    strata.require_whole()
    strata.require_contrast()
    cells = floats(strata.counts.arrays)
    w = np.sqrt(precisions(cells)) if weights is None else _given(strata, weights)
    active = (w > 0) & ~strata.counts.no_contrast
    if not active.any():
        raise DataError(
            "Every study with a weight above 0 has no events, or only events, so there is no "
            "interval for the odds ratio. Check weights."
        )
    shape = _normal_combination(Hypergeometric(*cells[:, active]), (w / np.linalg.norm(w))[active])
    return curve_fit(
        shape,
        strata.rows(w),
        measure="OR",
        method="exact1",
        test="exact",
        level=level,
        title="Equal-effects model (exact p-value functions; Liu, Liu and Xie)",
        notes=() if np.isfinite(shape.estimate) else (INFINITE,),
    )


def exact2(
    data: pd.DataFrame | None,
    columns: Mapping[str, Spec],
    *,
    slab: "Spec | None",
    level: float,
    weights: "Spec | None",
) -> Fit:
    """The common risk difference δ, by the method of Tian et al. (2009).

    On each side, Σ wᵢ logit pᵢ(δ) is referred to the law of Σ wᵢLᵢ for standard logistic Lᵢ, where
    pᵢ is the study's exact unconditional mid-p value. By default wᵢ = n₁ + n₂. The estimate is
    where the two sides' p-values are equal. The law is exact, not simulated.

    Example:
        >>> import metafuse as mf
        >>> fit = mf.gmeta(mf.datasets.load("catheters"), method="exact2")
        >>> round(fit.ci_lb, 3), round(fit.ci_ub, 3)
        (-0.026, -0.005)
    """
    level = confidence_level(level)
    strata = Strata.read(data, "RD", columns, slab, ZeroCells())
    strata.require_whole()
    a, b, c, d = strata.counts.arrays
    w = a + b + c + d if weights is None else _given(strata, weights)
    tests = [
        DifferenceTest(Arm(a[i], a[i] + b[i]), Arm(c[i], c[i] + d[i])) for i in np.flatnonzero(w)
    ]
    shape = _logistic_combination(tests, w[w > 0] / w.sum())
    fit = curve_fit(
        shape,
        strata.rows(w),
        measure="RD",
        method="exact2",
        test="exact",
        level=level,
        title="Equal-effects model (exact unconditional tests; Tian et al.)",
    )
    return replace(fit, notes=(_WHOLE_RANGE,)) if fit.ci_lb == -1 or fit.ci_ub == 1 else fit


def _given(strata: Strata, weights: Spec) -> Array:
    """The user's weights for the tables in use, with the largest scaled to 1."""
    table = Table(strata.table.data, {**strata.table.specs, "weights": weights})
    table.index = strata.table.index  # labelled weights must not reorder unlabelled counts
    column = table.nonnegative("weights", "A weight")
    table.refuse(
        strata.used & np.isnan(column.values),
        f"{column.name!r} is missing",
        "Give every study a weight; 0 leaves it out.",
    )
    w = column.values[strata.used]
    if not w.any():
        raise DataError("No study has a weight above 0. Check weights.")
    return floats(np.where(w > 1e-100 * w.max(), w / w.max(), 0))


def _normal_combination(law: Hypergeometric, w: Array) -> Shape:
    """The curve whose normal score is Σ wᵢ Φ⁻¹(Hᵢ)."""
    axis, (down, up) = rough_axis(law), law.room
    width = len(w) * (TERMS + int(12 * np.sqrt(np.minimum(down, up).max())))

    def score(psi: Array) -> Array:
        psi = axis.in_reach(psi)
        return -in_chunks(lambda i: law.mid_tails(psi[i, None]).score @ w, len(psi), width)

    # If no table can move one way, the score only tends to 0 on that side.
    estimate = None if down.any() and up.any() else np.inf if down.any() else -np.inf
    return Shape.of(score, axis, estimate, costly=True)


def _logistic_combination(tests: list[DifferenceTest], w: Array) -> Shape:
    """The curve that follows each side's combined p-value up to ½, and stays at ½ between them."""
    law, (at_most, at_least) = (
        LogisticSum(w),
        zip(*(test.envelopes() for test in tests), strict=True),
    )
    centre, spreads = w @ [test.estimate for test in tests], w * [test.se for test in tests]
    axis = Axis.around(float(centre), float(np.linalg.norm(spreads)), -1, 1)

    def sums(delta: Array) -> tuple[Array, Array]:
        return w @ [p(delta) for p in at_most], w @ [p(-delta) for p in at_least]

    def statistic(delta: Array) -> Array:
        rising, falling = sums(delta)  # at most one of them is negative
        return floats(np.minimum(rising, 0) - np.minimum(falling, 0))

    def quantile(z: Array) -> Array:
        return invert(statistic, law.quantile(z), axis, xtol=1e-12)

    estimate = float(invert(lambda delta: np.subtract(*sums(delta)), np.zeros(1), axis, 1e-12)[0])
    if abs(estimate) < 1e-7 * axis.scale:  # tables with no events put a jump exactly at 0
        estimate = 0.0
    return Shape(lambda delta: law.score(statistic(delta)), estimate, axis, quantile, costly=True)
