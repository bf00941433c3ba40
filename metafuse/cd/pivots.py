"""Curves from normal and Student t pivots."""

import numpy as np
from scipy.special import betaln

from metafuse.cd.curve import Curve
from metafuse.cd.shape import Shape
from metafuse.numerics.arrays import Array, floats
from metafuse.numerics.axis import Axis
from metafuse.numerics.tails import t_quantile, t_score
from metafuse.tables.options import number


def normal(estimate: float, se: float, *, name: str = "parameter") -> Curve:
    """The curve of a normally distributed estimate: C(x) = Φ((x − estimate) / se).

    Reference: Schweder and Hjort (2016), chapter 3.

    Example:
        >>> from metafuse import cd
        >>> cd.normal(1.0, 0.5)
        Confidence curve for parameter: 1, 95% [0.020018, 1.97998]
    """
    return Curve(wald(number("estimate", estimate), number("se", se, 0, strict=True)), name)


def wald(estimate: float, se: float, df: float = np.inf) -> Shape:
    """The shape for (x − estimate) / se distributed as t, or as normal if ``df`` is infinite."""

    def log_kernel(x: Array) -> Array:
        t2 = ((x - estimate) / se) ** 2
        return -t2 / 2 if np.isinf(df) else -(df + 1) / 2 * np.log1p(t2 / df)

    log_norm = np.log(2 * np.pi) / 2 if np.isinf(df) else np.log(df) / 2 + betaln(df / 2, 0.5)
    return Shape(
        score=lambda x: t_score((x - estimate) / se, df),
        estimate=estimate,
        axis=Axis(estimate, se),
        quantile=lambda z: estimate + se * t_quantile(z, df),
        density=lambda x: floats(np.exp(log_kernel(x) - log_norm) / se),
        loglik=log_kernel,
    )
