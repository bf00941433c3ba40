"""Confidence curves for the between-study standard deviation τ."""

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr

from metafuse.cd.shape import Shape
from metafuse.numerics.arrays import Array, in_chunks
from metafuse.numerics.axis import Axis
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
    scale = float(np.sqrt(typical_variance(batch)[0] + median**2))
    axis = Axis.around(median, scale, lower=0)
    return Shape(score, median, axis, quantile)
