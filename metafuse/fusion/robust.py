"""Combinations that resist outlying studies (Xie, Singh and Strawderman 2011)."""

import math

import numpy as np
from scipy import special

from metafuse.cd.shape import Shape
from metafuse.errors import DataError
from metafuse.fusion.recipe import Link, Studies, combine, linked_sum
from metafuse.numerics.arrays import Array, Indices, floats, in_chunks
from metafuse.numerics.roots import find_roots, invert

BANDWIDTH = 2.0  # the kernel's width for the median study, in units of the median σ


def local_weights(studies: Studies, weights: Array, around: Array) -> Array:
    """wⱼ φ((yⱼ − y) / hⱼ) / hⱼ, with a row of unit length for each y in ``around``.

    As in gmeta, hⱼ is proportional to √seⱼ. Its constant has the units of the effects, so that
    the answer does not depend on them.
    """
    h = BANDWIDTH * np.median(studies.spread) * np.sqrt(studies.se / np.median(studies.se))
    logs = np.log(weights / h) - ((studies.centre - around[:, None]) / h) ** 2 / 2
    local = np.exp(logs - logs.max(axis=1, keepdims=True))
    return floats(local / np.linalg.norm(local, axis=1, keepdims=True))


def _local_medians(studies: Studies, weights: Array, link: Link, around: Array) -> Array:
    """The median of each local combination, which lies among the studies' own."""
    local, axis = local_weights(studies, weights, around), studies.axis(weights)

    def total(u: Array, which: Indices) -> Array:
        return linked_sum(studies.scores(axis.point(u)), local[which], link)

    ends = axis.coordinate(floats([studies.centre.min(), studies.centre.max()]))
    low, high = (np.full(len(around), end) for end in ends)
    every = np.arange(len(around))
    below, above = np.minimum(total(low, every), 0), np.maximum(total(high, every), 0)
    return axis.point(find_roots(total, low, high, below, above))


def robust1(studies: Studies, weights: Array, link: Link) -> Shape:
    """Combine the studies near each study in turn, and keep the combination of middle median.

    With even k the middle two are made of the same studies, so they are not independent. Their
    weights are averaged, and the studies combined once.
    """
    y, k = studies.centre, len(weights)
    medians = in_chunks(lambda part: _local_medians(studies, weights, link, y[part]), k, k)
    middle = np.argsort(medians, kind="stable")[[(k - 1) // 2, k // 2]]
    return combine(studies, local_weights(studies, weights, y[middle]).mean(axis=0), link)


def robust2(studies: Studies, weights: Array, *, sqrt12: bool) -> Shape:
    """C(θ) = Φ(U(θ) / D), for the estimating function U(θ) = Σ wⱼ(Cⱼ(θ) − ½).

    D² is Σwⱼ² / 12, the variance of U under the model, or else the sum of U's squared terms at
    its root.
    """
    axis = studies.axis(weights)

    def balance(x: Array) -> Array:
        return floats([_balance(z, weights) for z in studies.scores(x)])

    estimate = invert(balance, np.zeros(1), axis)
    if sqrt12:
        d = np.linalg.norm(weights) / np.sqrt(12)
    elif np.ptp(studies.centre) > 1e-12 * studies.spread.min():  # more than rounding
        d = np.linalg.norm(weights * _centred(studies.scores(estimate)[0]))
    else:
        raise DataError(
            "robust2 takes its variance from the differences between the studies' estimates, and "
            "there are none. Use the method whose name ends in 'robust2(sqrt12)'."
        )
    return studies.shape(lambda z: _centred(z) @ weights / d, axis, float(estimate[0]))


def _centred(score: Array) -> Array:
    """Φ(z) − ½."""
    return floats(special.erf(score / np.sqrt(2)) / 2)


def _balance(z: Array, weights: Array) -> float:
    """The log ratio of the positive and negative parts of U = Σ ±wⱼ(½ − Φ(−|zⱼ|)).

    It has the sign of U even between distant studies, where the halves cancel and U rounds to 0.
    """
    halves = math.fsum(np.where(z < 0, -weights, weights)) / 2
    with np.errstate(divide="ignore"):
        logs = np.append(np.log(weights) + special.log_ndtr(-np.abs(z)), np.log(abs(halves)))
    positive = np.append(z < 0, halves > 0)
    gain, loss = (np.logaddexp.reduce(logs[part]) for part in (positive, ~positive))
    return 0.0 if gain == loss else float(gain - loss)
