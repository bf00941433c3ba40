"""Confidence curves for the between-study standard deviation τ."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr, ndtri

from metafuse.cd.calibrated import simulated
from metafuse.cd.shape import Shape
from metafuse.cd.wilks import any_peaks
from metafuse.numerics.arrays import Array, floats, in_chunks
from metafuse.numerics.axis import Axis
from metafuse.numerics.likelihood import loglik, maximise
from metafuse.numerics.tails import gamma_tails
from metafuse.numerics.tau2 import solve_q, typical_variance
from metafuse.numerics.wls import Batch


def q_profile(batch: Batch) -> Shape:
    """C(τ) = 1 − Γ(Q(τ)), with Γ the χ² law on k − p degrees of freedom (Viechtbauer 2007)."""
    half_df = float(batch.df[0]) / 2

    def score(tau: Array) -> Array:
        tau = axis.in_reach(tau)
        q = in_chunks(lambda i: batch.fit(tau[i] ** 2).q, len(tau), batch.width)
        return -gamma_tails(half_df, q / 2).score

    def quantile(z: Array) -> Array:
        half_q = np.where(z < 0, gammainccinv(half_df, ndtr(z)), gammaincinv(half_df, ndtr(-z)))
        return np.sqrt(solve_q(batch, 2 * np.maximum(half_q, 1e-100)))

    median = float(quantile(np.zeros(1))[0])
    axis = _axis(batch, median)
    return Shape(score, median, axis, quantile)


def _axis(batch: Batch, tau: float) -> Axis:
    scale = np.sqrt((typical_variance(batch)[0] + tau**2) / batch.df[0])
    return Axis.around(tau, float(scale), lower=0)


def exact_profile(
    batch: Batch, restricted: bool, draws: int, seed: int, progress: bool | None
) -> Shape:
    """cc(τ) = P_τ(D(τ) ≤ observed D(τ)), for the ML or REML deviance (Cunen and Hjort 2021, 6.2).

    The law of D does not depend on β, so the curve is exact but for the simulation's error.
    """
    best = float(maximise(batch, restricted)[0]) ** 0.5
    axis, k = _axis(batch, best), batch.y.shape[1]

    def profile(tau: Array) -> Array:
        return in_chunks(lambda i: loglik(batch, tau[i] ** 2, restricted), len(tau), batch.width)

    def deviances(tau: float) -> Array:
        normals = _normals(k, seed)

        def some(n: int) -> Array:
            drawn = replace(batch, y=normals(n) * np.sqrt(batch.total(tau**2)))
            top = loglik(drawn, maximise(drawn, restricted), restricted)
            return 2 * (top - loglik(drawn, tau**2, restricted))

        size = 2 ** int(np.log2(max(2**20 // k, 1)))
        return np.concatenate([some(min(size, draws - done)) for done in range(0, draws, size)])

    return simulated(any_peaks(profile, axis, [best]), deviances, progress)


def _normals(k: int, seed: int) -> Callable[[int], Array]:
    """A stream of standard normal rows. In few dimensions, Sobol points lessen the error."""
    rng = np.random.default_rng(seed)
    if k > 100:
        return lambda n: rng.standard_normal((n, k))
    from scipy.stats import qmc

    sobol = qmc.Sobol(k, seed=rng)
    return lambda n: floats(ndtri(sobol.random(2 ** (n - 1).bit_length())[:n] + 2.0**-32))
