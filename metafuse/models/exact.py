"""rma_exact: pooling of 2×2 tables through their exact likelihood."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metafuse.cd.conditional import conditional_likelihood, rough_axis
from metafuse.cd.curve import Curve
from metafuse.cd.shape import Shape
from metafuse.effects.compute import ZeroCells
from metafuse.errors import choose
from metafuse.models.fit import Fit, Terms
from metafuse.models.statistics import q_test
from metafuse.models.strata import Strata
from metafuse.numerics.arrays import floats
from metafuse.numerics.hypergeometric import Hypergeometric
from metafuse.tables.columns import Spec
from metafuse.tables.moderators import INTERCEPT
from metafuse.tables.options import confidence_level


@dataclass(frozen=True, eq=False, repr=False)
class ExactFit(Fit):
    """A fit whose interval comes from a confidence curve with no formula."""

    _pooled: Curve

    def _shape(self, j: int) -> Shape:
        return self._pooled._shape


def rma_exact(
    data: pd.DataFrame | None = None,
    *,
    measure: str = "OR",
    method: str = "conditional",
    level: float = 0.95,
    slab: "Spec | None" = None,
    **columns: Spec,
) -> Fit:
    """Pool 2×2 tables by their exact conditional likelihood, with nothing added to zero cells.

    Given its margins, a table's first cell follows Fisher's noncentral hypergeometric law, in
    which the log odds ratio ψ is the only parameter. The log-likelihoods are summed to ℓ, and
    the confidence curve is Γ₁(2(ℓ(ψ̂) − ℓ(ψ))) (Cunen and Hjort 2021, eq. 6.5 and 6.6). ``se`` is
    from the curvature of ℓ, and plays no part in the interval. If one group has no events in any
    study, the estimate is infinite and the interval has one finite limit.

    Args:
        data: A row for each study, with columns ai, ci and n1i, n2i or bi, di.
        measure: "OR".
        method: "conditional".
        level: The confidence level, as 0.95 or 95.
        slab: Study labels, for messages.

    Example:
        >>> import metafuse as mf
        >>> fit = mf.rma_exact(mf.datasets.load("catheters"))
        >>> round(fit.estimate, 4), round(fit.ci_lb, 4), round(fit.ci_ub, 4)
        (-1.2236, -1.6804, -0.7986)
    """
    code, method = choose("measure", measure, ["OR"]), choose("method", method, ["conditional"])
    level = confidence_level(level)
    strata = Strata.read(data, code, columns, slab, ZeroCells(drop00=True))
    strata.require_whole()
    strata.require_contrast()
    law = Hypergeometric(*strata.informative.arrays)
    shape = conditional_likelihood(law)
    finite = np.isfinite(shape.estimate)
    # No table has any information at an infinite estimate, so weights are taken at a rough one.
    moments = law.moments(floats([shape.estimate if finite else rough_axis(law).centre]))
    terms = Terms.from_shapes([shape], floats([shape.axis.scale if finite else np.inf]), level)
    stats = {"k": int(strata.used.sum()), "p": 1, "tau2": 0.0}
    stats |= {"QM": float(terms.statistic[0] ** 2), "QM_df": 1, "QMp": float(terms.pval[0])}
    stats["loglik"] = float(moments.loglik.sum()) if finite else 0.0
    if finite:
        stats |= q_test(float(np.sum(moments.score**2 / moments.information)), len(law.a) - 1)
    weights = np.zeros(strata.used.sum())
    weights[~strata.counts.no_contrast] = moments.information
    return ExactFit(
        measure=code,
        method=method,
        test="profile",
        level=level,
        notes=() if finite else (_INFINITE,),
        _title="Equal-effects model (exact conditional likelihood)",
        _names=(INTERCEPT,),
        _terms=terms,
        _stats=stats,
        _rows=strata.rows(weights),
        _pooled=Curve(shape),
    )


_INFINITE = (
    "Every table is as extreme as its margins allow (one group has no events, say), so the "
    "estimate is infinite and the interval has only one finite limit."
)
