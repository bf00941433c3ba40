"""The split kernels against general optimisers on the likelihoods as scipy writes them."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from metafuse.errors import ConvergenceError
from metafuse.numerics.split_ar1 import NormalAR1
from metafuse.numerics.split_dagum import BattleDeaths
from metafuse.numerics.splits import climb


def sides(y, split):
    return [part for part in np.split(y, [split]) if len(part)]


def correlations(rho, n):
    return linalg.toeplitz(rho ** np.arange(n))


def ar1_loglik(y, split, parameters):
    return sum(
        stats.multivariate_normal.logpdf(part - mean, cov=sd**2 * correlations(rho, len(part)))
        for part, (mean, sd, rho) in zip(sides(y, split), parameters, strict=True)
    )


def ar1_maximum(y, split, reach=5):
    """Generalised least squares with dense matrices, over a grid of ρ that is then refined."""

    def minus_loglik(rho):
        total = 0
        for part in sides(y, split):
            inverse = np.linalg.inv(correlations(rho, len(part)))
            e = part - (inverse @ part).sum() / inverse.sum()
            total += len(e) * (np.log(2 * np.pi * (e @ inverse @ e) / len(e)) + 1)
            total -= np.linalg.slogdet(inverse)[1]
        return total / 2

    grid = np.tanh(np.linspace(-reach, reach, 101))
    i = np.argmin([minus_loglik(rho) for rho in grid])
    return -optimize.minimize_scalar(minus_loglik, grid[i - 1 : i + 2].tolist()).fun


def dagum_loglik(u, split, parameters):
    """Burr's type III law for exp(u), with the Jacobian of the logarithm."""
    return u.sum() + sum(
        stats.burr.logpdf(np.exp(part), theta, alpha, scale=np.exp(log_mu)).sum()
        for part, (log_mu, theta, alpha) in zip(sides(u, split), parameters, strict=True)
    )


def dagum_maximum(u, split):
    def minus_loglik(p):
        own = [(log_mu, np.exp(v), np.exp(p[0])) for log_mu, v in p[1:].reshape(-1, 2)]
        return -dagum_loglik(u, split, own)

    return -optimize.minimize(minus_loglik, np.zeros(1 + 2 * len(sides(u, split)))).fun


@pytest.mark.parametrize("rhos", [(0, 0), (0.8, 0.8), (0.99, 0.99), (0.95, -0.95), (-0.99, 0.9)])
def test_ar1_reaches_the_highest_peak(rhos):
    model, splits = NormalAR1(), np.array([3, 10, 15, 16, 27, 30])
    laws = [(0, 1, rhos[0]), (2, 3, rhos[1])]
    y = model.simulate(laws, 15, (3, 30), np.random.default_rng(1))
    expected = np.array([[ar1_maximum(row, k) for k in splits] for row in y])
    assert model.profiles(y, splits) == pytest.approx(expected, abs=1e-6)
    reached = [ar1_loglik(y[0], k, model.fit(y[0], k)) for k in splits]
    assert reached == pytest.approx(expected[0], abs=1e-6)


def test_ar1_finds_the_narrow_peak_of_a_short_segment_that_alternates():
    y = np.append([1, -1, 1.001, -1], np.random.default_rng(1).normal(size=8))
    expected = ar1_maximum(y, 4, reach=9)  # at ρ within 1e-6 of −1, where few digits are left
    assert NormalAR1().profile(y, np.array([4, 12]))[0] == pytest.approx(expected, abs=1e-4)


def test_ar1_keeps_its_digits_across_a_huge_shift():
    y, splits = np.random.default_rng(2).normal(size=30), np.array([15, 30])
    shifted = y + np.repeat([1e8, 1e8 + 1e4], 15)
    assert NormalAR1().profile(shifted, splits)[0] == pytest.approx(ar1_maximum(y, 15), abs=1e-5)


def test_ar1_draws_have_the_stated_moments():
    laws = [(1, 1, 0.6), (-2, 0.5, 0.6)]
    y = NormalAR1().simulate(laws, 3, (100_000, 7), np.random.default_rng(3))
    covariance = linalg.block_diag(correlations(0.6, 3), correlations(0.6, 4) / 4)
    assert y.mean(axis=0) == pytest.approx([1] * 3 + [-2] * 4, abs=0.02)
    assert np.cov(y.T) == pytest.approx(covariance, abs=0.02)


def test_dagum_reaches_the_maximum():
    model, splits, rng = (
        BattleDeaths(),
        np.array([10, 11, 50, 51, 90, 100]),
        np.random.default_rng(4),
    )
    u = np.log(np.concatenate([stats.burr.rvs(c, 0.7, size=50, random_state=rng) for c in (1, 2)]))
    expected = [dagum_maximum(u, k) for k in splits]
    assert model.profile(u, splits) == pytest.approx(expected, abs=1e-6)
    assert model.profiles(u[None], splits)[0] == pytest.approx(expected, abs=1e-3)
    assert dagum_loglik(u, 50, model.fit(u, 50)) == pytest.approx(expected[2], abs=1e-6)


@pytest.mark.parametrize(
    ("law", "shape", "sign"),
    [(stats.gumbel_r, lambda e: e**2, 1), (stats.expon, lambda e: -(e**2), -1)],
    ids=["alpha infinite", "alpha zero"],
)
def test_dagum_finds_a_supremum_at_a_limit(law, shape, sign):
    # More skewed than any member of the family, so that the limiting law fits best.
    u = shape(np.random.default_rng(5).exponential(size=40))
    model, splits = BattleDeaths(), np.array([20, 40])
    expected = [
        sum(law.logpdf(part, *law.fit(part)).sum() for part in sides(sign * u, k)) for k in splits
    ]
    assert model.profile(u, splits) == pytest.approx(expected, abs=1e-6)
    assert model.profiles(u[None], splits)[0] == pytest.approx(expected, abs=2e-3)
    drawn = model.simulate(model.fit(u, 40), 40, (100, 40), np.random.default_rng(6))
    assert stats.kstest(sign * drawn.ravel(), law(*law.fit(sign * u)).cdf).pvalue > 0.01


@pytest.mark.parametrize("alpha", [0.2, 5])
def test_warm_starts_do_not_stick_at_a_limit(alpha):
    model, splits = BattleDeaths(), np.append(np.arange(10, 31), 40)
    u = model.simulate([(0, 1, alpha), (1, 2, alpha)], 20, (6, 40), np.random.default_rng(7))
    afresh = np.array([model.profile(row, splits) for row in u])
    assert model.profiles(u, splits) == pytest.approx(afresh, abs=5e-3)


def test_dagum_draws_follow_the_law():
    laws = [(2.0, 0.7, 0.5), (1.0, 1.3, 0.5)]
    u = BattleDeaths().simulate(laws, 1, (5000, 2), np.random.default_rng(8))
    for column, (log_mu, theta, alpha) in zip(u.T, laws, strict=True):
        law = stats.burr(theta, alpha, scale=np.exp(log_mu))
        assert stats.kstest(np.exp(column), law.cdf).pvalue > 0.01


def test_a_climb_without_end_is_an_error():
    with pytest.raises(ConvergenceError, match="Raise margin"):
        climb(lambda x, rows: (x.copy(), np.ones_like(x), np.ones_like(x)), np.zeros(2), 1e-6)
