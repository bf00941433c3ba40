import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import metafuse as mf
from metafuse import cd

Z95 = stats.norm.ppf(0.975)
GRID = np.linspace(-4, 6, 21)
SOURCES = {
    "t": lambda: cd.student_t(1, 2, 3),
    "power": lambda: cd.from_interval(3439, 9810, 21457),
    "negative power": lambda: cd.from_interval(6651, 11319, 21214),
    "negative interval": lambda: cd.from_interval(-9, -3, -2),
    "interval across 0": lambda: cd.from_interval(-1, 0.5, 4),
    "binomial": lambda: cd.binomial(3, 10),
    "poisson": lambda: cd.poisson(3, 10),
    "gamma": lambda: cd.gamma(2, 0.7),
    "variance": lambda: cd.variance(4, 5),
    "2x2": lambda: cd.two_by_two(2, 30, 7, 31),
    "quantile": lambda: cd.quantile(np.arange(40.0) ** 2, 0.3),
    "bootstrap": lambda: cd.bootstrap(np.random.default_rng(1).gamma(3, size=500)),
    "cdf": lambda: cd.from_cdf(stats.logistic(5, 0.01).cdf),
    "loglik": lambda: cd.from_loglik(lambda x: -math.cosh(x - 3)),
    "table": lambda: cd.from_table(GRID, cdf=stats.t.cdf(GRID, 4)),
    "logit": lambda: cd.binomial(3, 10).transform("logit"),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_is_a_coherent_curve(name):
    curve = pickle.loads(pickle.dumps(SOURCES[name]()))
    q = np.array([0.01, 0.2, 0.5, 0.9, 0.99])
    assert_allclose(curve.cdf(curve.ppf(q)), q, atol=1e-7)
    assert_allclose(curve.pvalue(curve.interval(0.9)), 0.1, atol=1e-7)
    table = curve.to_frame()
    assert table["cdf"].is_monotonic_increasing
    assert -0.01 < table["loglik"].max() <= 1e-12


@pytest.mark.parametrize(
    ("points", "power"), [((3439, 9810, 21457), "0.321439"), ((6651, 11319, 21214), "-0.288135")]
)
def test_the_whale_surveys_have_their_powers(points, power):
    curve = cd.from_interval(*points)
    assert_allclose(curve.ppf([0.025, 0.5, 0.975]), points)
    assert f"power {power}." in curve.notes[0]


@pytest.mark.parametrize(
    "points", [(0.5, 1, 2), (1, 2, 3), (-1, 0, 1), (-4, -0.5, 1), (0, 1, 5), (0.99, 1, 50)]
)
def test_any_interval_is_reproduced(points):
    assert_allclose(cd.from_interval(*points, level=90).cdf(points), [0.05, 0.5, 0.95])


def mid_p(law, x):
    return law.sf(x) + law.pmf(x) / 2


@pytest.mark.parametrize("x", [0, 3, 10])
def test_discrete_curves_are_mid_p_values_with_their_own_likelihoods(x):
    theta = np.array([0.02, 0.3, 0.9])
    laws = [
        (cd.binomial(x, 10), lambda p: stats.binom(10, p)),
        (cd.poisson(x, 7), lambda rate: stats.poisson(7 * rate)),
        (
            cd.two_by_two(x, 10, 10 - x, 14),
            lambda psi: stats.nchypergeom_fisher(24, 10, 10, np.exp(psi)),
        ),
    ]
    for curve, law in laws:
        assert_allclose(curve.cdf(theta), mid_p(law(theta), x), rtol=1e-9)
        assert_allclose(np.diff(curve.loglik(theta)), np.diff(law(theta).logpmf(x)), rtol=1e-9)


def test_a_huge_table_has_the_large_sample_curve():
    curve, se = cd.two_by_two(5_001_000, 10**7, 5_000_000, 10**7), math.sqrt(4 / 5e6)
    assert curve.interval() == pytest.approx((4e-4 - Z95 * se, 4e-4 + Z95 * se), abs=1e-8)


def test_continuous_curves_match_their_pivots():
    assert cd.variance(4, 10).interval() == pytest.approx(40 / stats.chi2.ppf([0.975, 0.025], 10))
    assert cd.exponential([1, 2, 4]).interval() == pytest.approx(
        stats.chi2.ppf([0.025, 0.975], 6) / 14
    )
    assert cd.student_t(3, sd=2, n=9).interval() == pytest.approx(
        stats.t.interval(0.95, 8, 3, 2 / 3)
    )


def test_a_quantile_curve_is_the_sign_test_at_each_order_statistic():
    curve = cd.quantile([5, 1, 4, 2, 3, 6], q=0.3)
    assert_allclose(curve.cdf([1, 2, 3, 4, 5, 6]), stats.binom.cdf(range(6), 6, 0.3))
    assert curve.cdf(2.5) == pytest.approx(stats.binom.cdf([1, 2], 6, 0.3).mean())
    assert curve.interval()[0] == -np.inf  # 0.7⁶ > 0.025


def test_tied_values_take_the_middle_of_their_jump():
    curve = cd.quantile([1, 2, 2, 2, 3, 4])
    assert curve.cdf(2) == pytest.approx(stats.binom.cdf([1, 3], 6, 0.5).mean())


@pytest.mark.parametrize(
    "make",
    [
        lambda law, x: cd.from_cdf(law),
        lambda law, x: cd.from_cdf(law.cdf),
        lambda law, x: cd.from_loglik(law.logpdf),
        lambda law, x: cd.from_cc(lambda t: abs(1 - 2 * law.cdf(t)), near=x[3]),
        lambda law, x: cd.from_table(x, cdf=law.cdf(x)),
        lambda law, x: cd.from_table(x, loglik=law.logpdf(x)),
        lambda law, x: cd.from_table(x[::-1], cc=np.abs(1 - 2 * law.cdf(x[::-1]))),
        lambda law, x: cd.bootstrap(law.ppf((np.arange(2000) + 0.5) / 2000)),
    ],
)
@pytest.mark.parametrize(("centre", "scale"), [(0, 1), (1e6, 0.5), (-3e-7, 1e-8)])
def test_a_users_own_curve_is_found_at_any_place_and_scale(make, centre, scale):
    curve = make(stats.norm(centre, scale), centre + scale * np.linspace(-1.6, 1.5, 8))
    found = (np.array([curve.estimate, *curve.interval()]) - centre) / scale
    assert_allclose(found, [0, -Z95, Z95], atol=1e-5)


def test_overflow_in_a_level_tail_is_not_a_limit():
    curve = cd.from_loglik(lambda x: x - math.log(1 + math.exp(x)))
    assert curve.interval() == pytest.approx((-math.log(math.expm1(Z95**2 / 2)), np.inf))


def test_a_table_on_an_uneven_grid_keeps_its_own_limits():
    curve = cd.from_table([1, 2, 3, 5, 20], cc=[0.95, 0.5, 0, 0.5, 0.95])
    assert (curve.estimate, *curve.interval()) == pytest.approx((3, 1, 20))
    x = np.array([0.1, 0.2, 0.5, 1, 2, 5, 10])
    with pytest.warns(mf.MetafuseWarning, match="too coarse"):
        cd.from_table(x, loglik=-2 * np.log(x) ** 2)


def test_a_pile_of_draws_at_an_end_is_a_bound():
    assert cd.bootstrap(np.maximum(np.linspace(-1, 2, 300), 0)).interval()[0] == 0


@pytest.mark.filterwarnings("ignore")
def test_a_fit_that_is_not_the_maximum_is_refused():
    counts, design = [[1, 9], [5, 5], [8, 2]], [[1, 0], [1, 1], [1, 2]]
    constrained = sm.GLM(counts, design, sm.families.Binomial()).fit_constrained("const=0")
    identity = sm.families.Binomial(sm.families.links.Identity())
    on_the_edge = sm.GLM([[2, 18], [0, 20]], [[1, 0], [1, 1]], identity).fit()
    for fit in (constrained, on_the_edge):
        with pytest.raises(mf.DataError, match="not at a maximum"):
            cd.from_model(fit, np.int64(1))


def test_conversions():
    curve, x = cd.binomial(3, 10), np.array([0.1, 0.6])
    assert_allclose(curve.convert("chi2").loglik(x), -stats.chi2.ppf(curve.cc(x), 1) / 2)
    assert_allclose(curve.convert("normal").loglik(x), -(stats.norm.ppf(curve.cdf(x)) ** 2) / 2)


@pytest.fixture
def trial():
    """A small simulated trial."""
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"arm": np.arange(40) % 2, "age": rng.normal(60, 10, 40)})
    return frame.assign(y=rng.binomial(1, 0.25 + 0.4 * frame["arm"]), t=rng.uniform(1, 3, 40))


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        (sm.families.Binomial(), "y"),
        (sm.families.Poisson(), "y"),
        (sm.families.Gamma(sm.families.links.Log()), "t"),
    ],
)
def test_a_glm_gives_the_limits_at_which_refits_reach_the_cutoff(trial, family, formula):
    fit = smf.glm(f"{formula} ~ arm + age", trial, family=family).fit()
    for limit in cd.from_model(fit, "arm").interval():
        held = smf.glm(f"{formula} ~ age", trial, family=family, offset=limit * trial["arm"]).fit()
        assert (held.deviance - fit.deviance) / fit.scale == pytest.approx(Z95**2, abs=1e-6)


def test_other_models(trial):
    logit = cd.from_model(smf.logit("y ~ arm + age", trial).fit(disp=0), "arm")
    glm = cd.from_model(smf.glm("y ~ arm + age", trial, family=sm.families.Binomial()).fit(), 1)
    assert logit.interval() == pytest.approx(glm.interval())
    for options in ({}, {"cov_type": "HC1"}):
        fit = smf.ols("t ~ arm", trial).fit(**options)
        assert cd.from_model(fit, "arm").interval() == pytest.approx(
            tuple(fit.conf_int().loc["arm"])
        )


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_a_separated_glm_has_one_finite_limit():
    fit = sm.GLM([[0, 20], [5, 15]], [[1, 1], [1, 0]], family=sm.families.Binomial()).fit()

    def deviance(psi):
        def cost(a):
            return -stats.binom.logpmf([0, 5], 20, stats.logistic.cdf([a + psi, a])).sum()

        return 2 * (optimize.minimize_scalar(cost).fun + stats.binom.logpmf(5, 20, 0.25))

    curve = cd.from_model(fit, 1)
    assert (curve.estimate, curve.interval()[0]) == (-np.inf, -np.inf)
    assert deviance(curve.interval()[1]) == pytest.approx(Z95**2, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cd.from_interval(2, 1, 3), "The order is lower, estimate, upper"),
        (lambda: cd.binomial(11, 10), "x exceeds n"),
        (lambda: cd.poisson(1.5), "whole number"),
        (lambda: cd.student_t(1, 2), "either se and df, or sd and n"),
        (lambda: cd.quantile([1, np.nan, 2]), "nan at position 1"),
        (lambda: cd.bootstrap([1, 2, 3]), "at least 50"),
        (lambda: cd.from_cdf(stats.norm.sf), "does not rise"),
        (lambda: cd.from_cdf(lambda x: 1 - math.exp(-x)), "set support"),
        (lambda: cd.from_loglik(lambda x: x * x), "rises without limit"),
        (lambda: cd.from_loglik(lambda x: -((x - np.arange(3)) ** 2)), "summed over"),
        (lambda: cd.from_table([1, 2, 3], loglik=[1, 2, 3]), "at its end"),
        (lambda: cd.from_interval(1, 2, 5).convert("exact"), "no exact likelihood"),
        (lambda: cd.normal(1, 1).transform("log"), "must be monotone"),
        (lambda: cd.multivariate_normal([0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: cd.likelihood(lambda sd: -sd, bounds={"sds": (0, 1)}), "Did you mean 'sd'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mf.DataError, match=message):
        call()
