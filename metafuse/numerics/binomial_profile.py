"""Each 2×2 table's binomial log-likelihood at a given effect, maximised over its baseline risk.

Cells have shape (k,), effects (n, 1), and the results (n, k).
"""

import numpy as np
from scipy.special import expit, log_expit, xlog1py, xlogy

from metafuse.numerics.arrays import Array, Indices, floats
from metafuse.numerics.roots import find_roots

_END = 37.0  # the logit at which a risk is within rounding of the end of its range


def odds_ratio(a: Array, b: Array, c: Array, d: Array, psi: Array) -> Array:
    """The fitted events equal the observed, which is a quadratic in the higher of the two odds."""
    events, others, size = a + c, b + d, np.abs(psi)
    high_events, high_others = np.where(psi > 0, a, c), np.where(psi > 0, b, d)
    low_events, low_others = events - high_events, others - high_others
    r = np.exp(-np.minimum(size, 600))
    linear = high_others - low_events + r * (low_others - high_events)
    root = np.sqrt(linear**2 + 4 * r * events * others) + np.abs(linear)
    with np.errstate(all="ignore"):
        high = np.where(linear >= 0, np.log(2 * events / root), np.log(root / (2 * others)) + size)
        loglik = high_events * log_expit(high) + high_others * log_expit(-high)
        loglik += low_events * log_expit(high - size) + low_others * log_expit(size - high)
    return np.where(events * others > 0, loglik, 0)


def risk_ratio(a: Array, b: Array, c: Array, d: Array, psi: Array) -> Array:
    """The quadratic of Miettinen and Nurminen (1985), scaled so that nothing overflows."""
    first, second = np.minimum(psi, 0), np.minimum(-psi, 0)
    u, v = np.exp(first) * (a + b + c), np.exp(second) * (a + c + d)
    risk = 2 * (a + c) / (u + v + np.sqrt((u - v) ** 2 + 4 * np.exp(first + second) * b * d))
    p1, p2 = (np.minimum(risk * np.exp(log_share), 1) for log_share in (first, second))
    return floats(xlogy(a + c, risk) + a * first + c * second + xlog1py(b, -p1) + xlog1py(d, -p2))


def risk_difference(a: Array, b: Array, c: Array, d: Array, delta: Array) -> Array:
    """By the root of the score. The cubic's closed form loses its digits when events are rare."""
    shape = np.broadcast_shapes(a.shape, delta.shape)
    counts = np.stack([np.broadcast_to(cell, shape).ravel() for cell in (a, b, c, d)])
    gaps = np.broadcast_to(delta, shape).ravel()
    floors = np.maximum(floats([[1], [-1], [-1], [1]]) * gaps, 0)

    def chances(u: Array, which: Indices) -> Array:
        """The four cells' probabilities, with the baseline a share expit(u) along its range."""
        return floats(floors[:, which] + (1 - np.abs(gaps[which])) * expit(floats([u, -u, u, -u])))

    def score(u: Array, which: Indices) -> Array:
        ratios = counts[:, which] / np.maximum(chances(u, which), 1e-100) + 1e-100
        return floats(np.log((ratios[0] + ratios[2]) / (ratios[1] + ratios[3])))

    every, ends = np.arange(len(gaps)), np.full(len(gaps), _END)
    low, high = score(-ends, every), score(ends, every)
    u, inside = np.where(low <= 0, -np.inf, np.inf), np.flatnonzero((low > 0) & (high < 0))
    u[inside] = find_roots(
        lambda u, i: score(u, inside[i]),
        -ends[inside],
        ends[inside],
        low[inside],
        high[inside],
        1e-9,
    )
    return floats(xlogy(counts, chances(u, every)).sum(axis=0).reshape(shape))
