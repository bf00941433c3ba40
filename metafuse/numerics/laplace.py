"""The law of a weighted sum of independent standard Laplace variables."""

import numpy as np
from scipy import special

from metafuse.numerics.arrays import Array, floats, in_chunks
from metafuse.numerics.roots import find_roots

# A hyperbola that leaves the real axis upright and leans right to 67.5°. That is midway between
# 90°, past which exp(−sx) grows, and 45°, past which a near-normal M(s) does. The trapezoidal
# rule's error is then about exp(−2π · (π/8) / step).
_STEP, _LEAN = 0.07, np.tan(np.pi / 8)
_U = np.arange(0, 20, _STEP)
_PATH = _LEAN * (np.cosh(_U) - 1) + 1j * np.sinh(_U)
_PACE = (_LEAN * np.sinh(_U) + 1j * np.cosh(_U)) * np.where(_U == 0, _STEP / 2, _STEP)


def laplace_quantile(score: Array) -> Array:
    """L⁻¹(Φ(z)), where L is the standard Laplace law."""
    return floats(np.copysign(np.log(2) + special.log_ndtr(-np.abs(score)), score))


def laplace_sum_score(x: Array, weights: Array) -> Array:
    """Φ⁻¹(P(Σ wⱼLⱼ ≤ x)), for positive weights.

    Partial fractions cancel when weights are close, so the tail is found from the moment
    generating function M(s) = Π 1 / (1 − wⱼ²s²) instead: P(S > x) = ∫ M(s) e^(−sx) / s ds / 2πi.
    On a path through the saddle point nothing cancels, however small the tail is.
    """
    w, repeats = np.unique(weights / weights.max(), return_counts=True)
    size = np.abs(x) / weights.max()
    inside = (size > 0) & np.isfinite(size)
    score, todo = size.copy(), size[inside]
    log_tail = in_chunks(
        lambda part: _log_tail(todo[part], w, floats(repeats)), len(todo), len(w) * len(_U)
    )
    score[inside] = special.ndtri_exp(log_tail)
    return floats(np.copysign(score, x))


def _log_tail(x: Array, w: Array, repeats: Array) -> Array:
    """log P(S > x) for x > 0, where the largest weight is 1."""
    logit = _saddle(x, w, repeats)
    c, (below, above) = special.expit(logit), _factors(logit, w)
    width = (((w / below) ** 2 + (w / above) ** 2) @ repeats + c**-2) ** -0.5
    step = width[:, None] * _PATH
    shift = step[..., None] * w
    ratios = (1 - shift / below[:, None]) * (1 + shift / above[:, None])
    relative = np.exp(-(np.log(ratios) @ repeats) - step * x[:, None]) / (c[:, None] + step)
    area = width * (relative @ _PACE).imag / np.pi
    return floats(np.log(area) - np.log(below * above) @ repeats - c * x)


def _factors(logit: Array, w: Array) -> tuple[Array, Array]:
    """1 − ws and 1 + ws. Far in the tail s is within rounding of 1, so it comes as its logit."""
    return 1 - w + w * special.expit(-logit)[:, None], 1 + w * special.expit(logit)[:, None]


def _saddle(x: Array, w: Array, repeats: Array) -> Array:
    """The logit of the s in (0, 1) at which M(s) e^(−sx) / s is least."""

    def slope(logit: Array, x: Array) -> Array:
        below, above = _factors(logit, w)
        s = special.expit(logit)
        return floats(np.log(s * ((2 * w**2 / (below * above)) @ repeats) / (x + 1 / s)))

    low = np.full(len(x), special.logit(0.5 / np.sqrt(w**2 @ repeats)))
    high = np.log(2 * x + 4)
    ends = slope(low, x), slope(high, x)
    return find_roots(lambda logit, which: slope(logit, x[which]), low, high, *ends, xtol=1e-6)
