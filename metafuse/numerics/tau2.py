"""Estimators of the between-study variance τ², each for a batch of analyses with k > p.

Veroniki et al. (2016) review them. Viechtbauer (2005) and Viechtbauer et al. (2015) give the
forms with moderators.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtri

from metafuse.numerics.arrays import Array, Indices, dot, floats
from metafuse.numerics.likelihood import maximise
from metafuse.numerics.roots import find_roots
from metafuse.numerics.wls import Batch, Wls


@dataclass(frozen=True)
class Estimator:
    """A way to estimate τ², and the large-sample variance of its estimate."""

    name: str
    estimate: Callable[[Batch], Array]
    variance: Callable[[Batch, Array], Array]


def solve_q(batch: Batch, target: Array) -> Array:
    """The τ² at which the generalised Q falls to ``target``; 0 if it starts below."""
    floor = batch.v.min(axis=1)
    at_zero = batch.fit().q
    floor, target, at_zero = np.broadcast_arrays(floor, target, at_zero)
    rows = np.flatnonzero(at_zero > target)
    tau2 = np.zeros(len(target))
    if not rows.size:
        return tau2
    batch, floor, target = batch.take(rows), floor[rows], target[rows]

    def excess(u: Array, which: Indices) -> Array:
        return np.log(batch.take(which).fit(floor[which] * np.expm1(u)).q / target[which])

    # Q ≤ RSS / (min v + τ²) brackets the root.
    top = np.log(2 * batch.fit_weighted(1.0).q / (target * floor))
    ends = np.log(at_zero[rows] / target), excess(top, np.arange(len(rows)))
    tau2[rows] = floor * np.expm1(find_roots(excess, np.zeros(len(rows)), top, *ends))
    return tau2


def _q_variance(fit: Wls, batch: Batch, tau2: Array) -> Array:
    """Var(y′Py) = 2 tr(PΣPΣ)."""
    return 2 * fit.trace_square(batch.total(tau2))


def moments(name: str, weights: Callable[[Batch], Array | float]) -> Estimator:
    """τ² = (y′Py − tr PV) / tr P, for fixed weights (DerSimonian and Kacker 2007)."""

    def estimate(batch: Batch) -> Array:
        fit = batch.fit_weighted(weights(batch))
        return np.maximum((fit.q - dot(fit.diagonal, batch.v)) / fit.trace, 0)

    def variance(batch: Batch, tau2: Array) -> Array:
        fit = batch.fit_weighted(weights(batch))
        return _q_variance(fit, batch, tau2) / fit.trace**2

    return Estimator(name, estimate, variance)


def _hunter_schmidt(name: str, factor: Callable[[Batch], Array | float]) -> Estimator:
    """τ² = (factor · Q − k) / Σw."""

    def estimate(batch: Batch) -> Array:
        fit = batch.fit()
        return floats(np.maximum((factor(batch) * fit.q - batch.k) / fit.w.sum(axis=1), 0))

    def variance(batch: Batch, tau2: Array) -> Array:
        fit = batch.fit()
        return floats(_q_variance(fit, batch, tau2) * (factor(batch) / fit.w.sum(axis=1)) ** 2)

    return Estimator(name, estimate, variance)


def _crude_variance(batch: Batch) -> Array:
    """Σ(y − ȳ)² / k, the first guess of Sidik and Jonkman (2005)."""
    return Wls(batch.y, np.ones_like(batch.y[:1, None]), batch.present).q / batch.k


def _sidik_jonkman(batch: Batch) -> Array:
    guess = _crude_variance(batch)
    return guess * batch.fit(guess).q / batch.df


def _sidik_jonkman_variance(batch: Batch, tau2: Array) -> Array:
    guess = _crude_variance(batch)
    return _q_variance(batch.fit(guess), batch, tau2) * (guess / batch.df) ** 2


def _ml_variance(batch: Batch, tau2: Array) -> Array:
    w = batch.present / batch.total(tau2)
    return 2 / dot(w, w)


def _reml_variance(batch: Batch, tau2: Array) -> Array:
    return 2 / batch.fit(tau2).trace_square(batch.present)


def _paule_mandel(batch: Batch) -> Array:
    """Q(τ²) = k − p. Morris's (1983) empirical Bayes equation has the same root."""
    return solve_q(batch, batch.df)


def _paule_mandel_median(batch: Batch) -> Array:
    """Q(τ²) = the median of χ² on k − p degrees of freedom (Viechtbauer 2021)."""
    return solve_q(batch, floats(chdtri(batch.df, 0.5)))


def _paule_mandel_variance(batch: Batch, tau2: Array) -> Array:
    return 2 * (batch.k / dot(batch.present, 1 / batch.total(tau2))) ** 2 / batch.df


ESTIMATORS = {
    "REML": Estimator(
        "restricted maximum likelihood", partial(maximise, restricted=True), _reml_variance
    ),
    "ML": Estimator("maximum likelihood", partial(maximise, restricted=False), _ml_variance),
    "DL": moments("DerSimonian-Laird", lambda batch: 1 / batch.v),
    "HE": moments("Hedges", lambda batch: 1.0),
    "HS": _hunter_schmidt("Hunter-Schmidt", lambda batch: 1.0),
    "HSk": _hunter_schmidt("Hunter-Schmidt, small-sample", lambda batch: batch.k / batch.df),
    "SJ": Estimator("Sidik-Jonkman", _sidik_jonkman, _sidik_jonkman_variance),
    "EB": Estimator("empirical Bayes", _paule_mandel, _paule_mandel_variance),
    "PM": Estimator("Paule-Mandel", _paule_mandel, _paule_mandel_variance),
    "PMM": Estimator("Paule-Mandel, median-unbiased", _paule_mandel_median, _paule_mandel_variance),
}


def typical_variance(batch: Batch) -> Array:
    """The typical variance behind I² and H², (k − p) / tr P (Higgins and Thompson 2002)."""
    return batch.df / batch.fit().trace
