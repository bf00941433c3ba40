"""Confidence risk: how tightly a method's curves gather around the truth."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from metafuse.cd.curve import Curve
from metafuse.errors import DataError
from metafuse.numerics.arrays import floats
from metafuse.progress import track
from metafuse.tables.options import number, seed, whole

_EDGE = 6.0  # the normal score at which the integral over the curve stops, leaving out 2e-9


def confidence_risk(
    methods: Mapping[str, Callable[[Any], Curve]],
    simulate: Callable[[np.random.Generator], Any],
    truth: float,
    *,
    loss: Callable[[Any], Any] = np.abs,
    n: int = 1000,
    rng: int | np.random.Generator | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Each method's confidence risk, E ∫ L(x − truth) dC(x) (Cunen and Hjort 2021, eq. 5.3).

    The integral is by quadrature, and the expectation by simulation. A curve with an infinite
    limit at any level short of 1 − 2e-9 has infinite risk.

    Args:
        methods: Functions that each turn a data set into a curve, by name.
        simulate: Draws one data set at the true value, from a numpy Generator.
        truth: The true value.
        loss: The loss L, a function of an array of errors.
        n: The number of data sets. Every method sees the same ones.
        rng: A seed or a numpy Generator.
        progress: Whether to show a progress bar; by default, on a terminal or in a notebook.

    Returns:
        A row for each method: its risk, and its excess over the first method's, each with its
        Monte Carlo standard error.

    Example:
        >>> import metafuse as mf
        >>> from metafuse import cd
        >>> methods = {"normal": lambda y: cd.normal(y, 1)}
        >>> risk = mf.confidence_risk(methods, lambda rng: rng.normal(), 0, loss=np.square, rng=1)
        >>> round(float(risk.loc["normal", "risk"]))  # 1 from the data, and 1 from the curve
        2
    """
    truth, generator = number("truth", truth), np.random.default_rng(seed(rng))
    if not isinstance(methods, Mapping) or not methods:
        raise DataError("methods must be a dict of functions, as in {'fused': lambda data: ...}.")
    runs = range(whole("n", n, 2))
    samples = (simulate(generator) for _ in track(runs, "Simulating", progress))
    losses = floats(
        [[_mean_loss(f(data), truth, loss) for f in methods.values()] for data in samples]
    )
    columns: dict[str, Any] = {}
    with np.errstate(invalid="ignore"):
        excess = np.where(losses == losses[:, :1], 0, losses - losses[:, :1])
        for name, values in (("risk", losses), ("excess", excess)):
            error = np.nan_to_num(values.std(axis=0, ddof=1) / len(runs) ** 0.5, nan=np.inf)
            columns |= {name: values.mean(axis=0), f"{name}_se": error}
    return pd.DataFrame(columns, index=pd.Index(list(methods), name="method"))


def _mean_loss(curve: Curve, truth: float, loss: Callable[[Any], Any]) -> float:
    """∫ L dC over the normal score, in two panels that meet at the loss's corner."""
    if not isinstance(curve, Curve):
        raise DataError(f"Each method must return a curve, not a {type(curve).__name__}.")
    nodes, weights = np.polynomial.legendre.leggauss(24)
    corner = np.clip(ndtri(curve.cdf(truth)), -_EDGE, _EDGE)
    halves = floats([[corner + _EDGE], [_EDGE - corner]]) / 2
    z = (floats([[-_EDGE], [corner]]) + halves * (nodes + 1)).ravel()
    mass = (halves * weights).ravel() * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    errors = curve._shape.points(z[mass > 0]) - truth
    return float(mass[mass > 0] @ loss(errors))
