"""Mantel-Haenszel and Peto statistics. Studies lie along the last axis; other axes are a batch."""

from typing import NamedTuple

import numpy as np

from metafuse.numerics.arrays import Array, floats
from metafuse.numerics.hypergeometric import fitted_shift


class Pooled(NamedTuple):
    """A pooled estimate, its variance, and each study's weight in it."""

    estimate: Array
    variance: Array
    weights: Array


def _sum(terms: Array) -> Array:
    return floats(terms.sum(axis=-1))


def odds_ratio(a: Array, b: Array, c: Array, d: Array) -> Pooled:
    """Mantel and Haenszel (1959), with the variance of Robins, Breslow and Greenland (1986)."""
    n = a + b + c + d
    p, q, r, s = (a + d) / n, (b + c) / n, a * d / n, b * c / n
    top, bottom = _sum(r), _sum(s)
    variance = _sum(p * r) / top**2 + _sum(p * s + q * r) / (top * bottom) + _sum(q * s) / bottom**2
    return Pooled(np.log(top / bottom), variance / 2, s)


def risk_ratio(a: Array, b: Array, c: Array, d: Array) -> Pooled:
    """The log risk ratio, with the variance of Greenland and Robins (1985)."""
    n1, n2, n = a + b, c + d, a + b + c + d
    r, s = a * n2 / n, c * n1 / n
    # Their n₁n₂(a + c) − acn, written so that it cannot cancel to below zero.
    variance = _sum((a * d * n1 + b * c * n2) / n**2) / (_sum(r) * _sum(s))
    return Pooled(np.log(_sum(r) / _sum(s)), variance, s)


def risk_difference(a: Array, b: Array, c: Array, d: Array) -> Pooled:
    """The risk difference, with the variance of Sato, Greenland and Robins (1989)."""
    n1, n2, n = a + b, c + d, a + b + c + d
    w = n1 * n2 / n
    estimate = _sum((a * n2 - c * n1) / n) / _sum(w)
    p = (n1**2 * c - n2**2 * a + n1 * n2 * (n2 - n1) / 2) / n**2
    q = (a * d + b * c) / (2 * n)
    return Pooled(estimate, (estimate * _sum(p) + _sum(q)) / _sum(w) ** 2, w)


def rate_ratio(x1: Array, t1: Array, x2: Array, t2: Array) -> Pooled:
    """The log incidence rate ratio (Greenland and Robins 1985)."""
    t = t1 + t2
    r, s = x1 * t2 / t, x2 * t1 / t
    variance = _sum(t1 * t2 * (x1 + x2) / t**2) / (_sum(r) * _sum(s))
    return Pooled(np.log(_sum(r) / _sum(s)), variance, s)


def rate_difference(x1: Array, t1: Array, x2: Array, t2: Array) -> Pooled:
    """The incidence rate difference (Greenland and Robins 1985)."""
    w = t1 * t2 / (t1 + t2)
    variance = _sum(w**2 * (x1 / t1**2 + x2 / t2**2)) / _sum(w) ** 2
    return Pooled(_sum(w * (x1 / t1 - x2 / t2)) / _sum(w), variance, w)


def null_moments(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """Observed minus expected events in the first group, and their hypergeometric variance."""
    n = a + b + c + d
    return (a * d - b * c) / n, (a + b) * (c + d) * (a + c) * (b + d) / (n**2 * (n - 1))


def rate_null_moments(x1: Array, t1: Array, x2: Array, t2: Array) -> tuple[Array, Array]:
    """Observed minus expected events in the first group, and their binomial variance."""
    t = t1 + t2
    return (x1 * t2 - x2 * t1) / t, (x1 + x2) * t1 * t2 / t**2


def peto(a: Array, b: Array, c: Array, d: Array) -> Pooled:
    """The one-step log odds ratio Σ(O − E) / ΣV (Yusuf et al. 1985)."""
    excess, variance = null_moments(a, b, c, d)
    return Pooled(_sum(excess) / _sum(variance), 1 / _sum(variance), variance)


def association(excess: Array, variance: Array, correct: bool) -> Array:
    """The χ² statistic (|Σ(O − E)| − ½)² / ΣV. The correction never takes it past zero."""
    return floats(np.maximum(np.abs(_sum(excess)) - 0.5 * correct, 0) ** 2 / _sum(variance))


def breslow_day(a: Array, b: Array, c: Array, d: Array, log_or: Array) -> tuple[Array, Array]:
    """The homogeneity statistic of Breslow and Day (1980), and Tarone's (1985) correction of it.

    Every table must have events and non-events.
    """
    s = fitted_shift(a, b, c, d, log_or[..., None])
    variance = 1 / (1 / (a + s) + 1 / (b - s) + 1 / (c - s) + 1 / (d + s))
    statistic = _sum(s**2 / variance)
    return statistic, np.maximum(statistic - _sum(s) ** 2 / _sum(variance), 0)
