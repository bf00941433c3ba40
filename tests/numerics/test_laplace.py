import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from metafuse.numerics.laplace import laplace_quantile, laplace_sum_score


def log_tail(x, weights):
    return special.log_ndtr(-laplace_sum_score(np.array([float(x)]), np.array(weights, float))[0])


def partial_fractions(x, weights):
    """For distinct weights, the law is a signed mixture of the Laplace laws."""
    with mp.workdps(300):
        w = [mp.mpf(value) for value in weights]
        terms = (mp.exp(-x / a) * mp.fprod(a**2 / (a**2 - b**2) for b in w if b != a) for a in w)
        return float(mp.log(sum(terms) / 2))


def gamma_mixture(x, k):
    """For unit weights, |S| is a mixture of gamma laws."""
    j = np.arange(k)
    with mp.workdps(30):
        tails = [float(mp.log(mp.gammainc(int(k - i), x, regularized=True))) for i in j]
    return special.logsumexp(stats.nbinom.logpmf(j, k, 0.5) + tails)


@pytest.mark.parametrize(
    "weights",
    [
        [3.0],
        [1, 2],
        [1, 1 + 1e-12, 1 - 1e-12],
        [1, 1e-3, 1e-9, 1e-200],
        np.linspace(0.9, 1, 25),
        np.append(np.linspace(0.01, 0.03, 25), 1),
    ],
)
def test_distinct_weights(weights):
    for x in np.array([1e-12, 0.01, 0.5, 2, 7, 40, 1e3, 1e8, 1e60]) * np.linalg.norm(weights):
        assert log_tail(x, weights) == pytest.approx(partial_fractions(x, weights), rel=1e-12)


@pytest.mark.parametrize("k", [2, 13, 42, 200])
def test_equal_weights(k):
    for x in np.array([1e-6, 0.3, 3, 20, 500]) * k**0.5:
        assert log_tail(x, np.ones(k)) == pytest.approx(gamma_mixture(x, k), rel=1e-12)


def test_the_law_is_symmetric_and_reaches_infinity():
    z = laplace_sum_score(np.array([-np.inf, -2, 0, 2, np.inf]), np.array([1.0, 2]))
    assert z.tolist() == [-np.inf, -z[3], 0, z[3], np.inf]


def test_the_quantile_does_not_saturate():
    z = np.array([-3, -0.2, 0, 1.5])
    assert laplace_quantile(z) == pytest.approx(stats.laplace.ppf(stats.norm.cdf(z)))
    far = np.array([-1e4, -50, 9, 1e10])
    assert laplace_sum_score(laplace_quantile(far), np.ones(1)) == pytest.approx(far, rel=1e-11)
