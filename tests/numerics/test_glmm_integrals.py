import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from metafuse.numerics.glmm_integrals import Marginal
from metafuse.numerics.glmm_laws import Binomial, Conditional, Poisson

ONE = np.ones((1, 1))
PAIR = np.array([[1.0, 1.0], [0.0, 1.0]])
CONTRAST = np.array([[0.5], [-0.5]])
BOTH = np.array([[1.0, 0.5], [1.0, -0.5]])


def arms(*values):
    return np.array(values, dtype=float).reshape(1, 1, -1)


def binomial(x, n):
    law = Binomial(arms(x), arms(n - x), arms(0))
    return law, lambda eta: stats.binom.pmf(x, n, special.expit(eta))


def poisson(x, t):
    return Poisson(arms(x), arms(t)), lambda eta: stats.poisson.pmf(x, t * np.exp(min(eta, 50)))


def conditional(a, b, c, d):
    u = np.arange(max(0, a - d), a + min(b, c) + 1)
    null = stats.hypergeom.logpmf(u, a + b + c + d, a + b, a + c)
    law = Conditional(*map(arms, (a, b, c, d)))
    return law, lambda eta: special.softmax(null + eta * u)[a - u[0]]


@pytest.mark.parametrize("tau", [0.05, 1, 12])
@pytest.mark.parametrize(
    ("law", "density"),
    [
        binomial(0, 100),
        binomial(3, 40),
        binomial(500, 500),
        poisson(0, 300),
        poisson(700, 1000),
        conditional(0, 116, 3, 114),
        conditional(180, 1361, 372, 1079),
    ],
)
def test_integrals_match_adaptive_quadrature(law, density, tau):
    mean = -0.7
    edges = np.linspace(-40, 40, 41)
    edges = np.union1d(edges, np.clip((law.guess.item() - mean + edges[16:25] / 8) / tau, -40, 40))
    expected = integrate.quad(
        lambda z: density(mean + tau * z) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi),
        -40,
        40,
        points=edges,
        epsabs=0,
        epsrel=1e-11,
        limit=500,
    )[0]
    found = Marginal(law, ONE, ONE)(np.array([[mean, tau]])).loglik[0]
    assert found == pytest.approx(np.log(expected), abs=1e-9)


TWO_BINOMIALS = Binomial(arms(0, 7), arms(60, 50), arms(0, 0))
TWO_POISSONS = Poisson(arms(2, 9), arms(30, 25))


@pytest.mark.parametrize(
    ("marginal", "theta"),
    [
        (Marginal(conditional(1, 40, 6, 30)[0], ONE, ONE), [-0.4, 1.3]),
        (Marginal(TWO_BINOMIALS, PAIR, CONTRAST), [-1, -2, 0.8]),
        (Marginal(TWO_POISSONS, PAIR, CONTRAST), [-1, -2, -2.5]),
        (Marginal(TWO_BINOMIALS, PAIR, BOTH, laplace=True), [-1, -2, 0.6, 1.1]),
        (Marginal(TWO_POISSONS, PAIR, BOTH, laplace=True), [-1, -2, 1.5, 0.3]),
    ],
)
def test_derivatives_match_differences(marginal, theta):
    theta, h = np.array([theta], dtype=float), 1e-4
    here = marginal(theta)
    for j, step in enumerate(h * np.eye(theta.size)):
        up, down = marginal(theta + step), marginal(theta - step)
        assert here.gradient[0, j] == pytest.approx((up.loglik - down.loglik)[0] / 2 / h, abs=1e-6)
        assert here.hessian[:, j] == pytest.approx((up.gradient - down.gradient) / 2 / h, abs=1e-6)


def test_laplace_is_the_textbook_approximation():
    loading = BOTH * [0.6, 1.1]

    def risks(z):
        return special.expit(np.array([-3, -2]) + loading @ z)

    def cost(z):
        return z @ z / 2 - stats.binom.logpmf([0, 7], [60, 57], risks(z)).sum()

    top = optimize.minimize(cost, [0, 0], method="Nelder-Mead", tol=1e-12)
    weights = np.array([60, 57]) * risks(top.x) * (1 - risks(top.x))
    expected = -top.fun - np.log(np.linalg.det(np.eye(2) + loading.T * weights @ loading)) / 2
    found = Marginal(TWO_BINOMIALS, PAIR, BOTH, laplace=True)(np.array([[-1, -2, 0.6, 1.1]]))
    assert found.loglik[0] == pytest.approx(expected, abs=1e-6)


def test_a_huge_study_has_the_information_of_the_normal_model():
    law = Binomial(arms(5e7), arms(5e7), arms(0))
    found = Marginal(law, ONE, ONE)(np.array([[0.3, 0.5]]))
    assert found.hessian[0, 0, 0] == pytest.approx(-1 / (0.25 + 4e-8), rel=1e-7)
