import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import metafuse as mf
from metafuse import cd

Z95 = stats.norm.ppf(0.975)
POSITIVE = (0, None)


def triple(curve, level=0.95):
    return curve.estimate, *curve.interval(level)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (None, (0.025637, -0.093761, 0.463242)),
        (cd.normal(0.07, 0.12), (0.046685, -0.078331, 0.247043)),
    ],
)
def test_the_growth_of_the_whales(prior, expected):
    surveys = [cd.from_interval(3439, 9810, 21457), cd.from_interval(6651, 11319, 21214)]
    growth = mf.fuse(surveys, focus=lambda p, q: (q - p) / (6 * p), prior=prior)
    assert triple(pickle.loads(pickle.dumps(growth))) == pytest.approx(expected, abs=1e-6)


def test_normal_sources_give_the_equal_effects_model(bcg):
    fused, fit = mf.fuse(bcg), mf.rma(bcg, method="EE")
    assert triple(fused) == pytest.approx((fit.estimate, fit.ci_lb, fit.ci_ub), abs=1e-9)
    assert fused.pvalue(0) == pytest.approx(fit.pval, rel=1e-6)
    assert fused.name == "log risk ratio"
    assert "The sources conflict (deviance 152.2 on 12" in fused.notes[0]


def test_tables_give_the_exact_conversion_of_the_catheter_trials(catheters):
    assert triple(mf.fuse(catheters)) == pytest.approx((-1.223559, -1.680372, -0.798609), abs=1e-6)


def test_a_weight_multiplies_the_precision():
    fused = mf.fuse([cd.normal(0, 1), cd.normal(3, 1), cd.normal(99, 1)], weights=[1, 0.5, 0])
    assert triple(fused) == pytest.approx((1, 1 - Z95 / 1.5**0.5, 1 + Z95 / 1.5**0.5))


def test_every_way_of_giving_sources_agrees():
    rows = pd.DataFrame({"x": [2, 7, None], "n": [10, 20, 5]})
    curves = [cd.binomial(2, 10), cd.binomial(7, 20)]
    with pytest.warns(mf.MetafuseWarning, match=r"index 2 \(missing x\)"):
        from_rows = mf.fuse(rows, source=lambda x, n: cd.binomial(x, n))
    others = (
        curves,
        iter(curves),
        dict(zip("ab", curves, strict=True)),
        pd.DataFrame({"source": curves}),
    )
    pooled = cd.from_loglik(lambda p: stats.binom.logpmf(9, 30, p), support=(0, 1))
    for fused in (from_rows, *map(mf.fuse, others), mf.fuse([mf.fuse(curves[:1]), curves[1]])):
        assert triple(fused) == pytest.approx(triple(pooled))


def test_sharply_conflicting_sources():
    assert triple(mf.fuse([cd.normal(0, 1), cd.normal(1000, 1)])) == pytest.approx(
        500 + np.array([0, -Z95, Z95]) / 2**0.5
    )
    # Heavy tails believe one source or the other, and not the middle.
    fused = mf.fuse([cd.student_t(-10, 1, 3), cd.student_t(10, 1, 3)])
    (a, b), (c, d) = fused.confidence_set()
    assert (a, b) == pytest.approx((-d, -c))
    # ℓ = −2 log((3 + (x − 10)²)(3 + (x + 10)²)) peaks at x² = 97, where the product is 1200.
    assert 4 * math.log((3 + (d - 10) ** 2) * (3 + (d + 10) ** 2) / 1200) == pytest.approx(Z95**2)


def test_a_ratio_has_fiellers_set():
    ratio = mf.fuse([cd.normal(3, 1), cd.normal(1, 1)], focus=lambda a, b: a / b)
    low, high = np.sort(np.roots([1 - Z95**2, -6, 9 - Z95**2]))
    assert_allclose(ratio.confidence_set(), [(-np.inf, low), (high, np.inf)])
    assert ratio.interval(0.999) == (-np.inf, np.inf)
    x = np.array([-1e9, -50, -1, 0.3, 40])
    assert_allclose(ratio.loglik(x), -((3 - x) ** 2) / (2 * (1 + x**2)), atol=1e-5)


@pytest.mark.parametrize(
    ("focus", "expected"),
    [
        (lambda a, b: 2 * a - b, 1 + Z95 * 5**0.5 * np.array([0, -1, 1])),
        (lambda a, b: math.exp(a - b), np.exp(0.5 + Z95 * 2**0.5 * np.array([0, -1, 1]))),
        (lambda a, b: a * a, (0.25, 0, (0.5 + Z95) ** 2)),
        (math.hypot, (0.5, 0, 0.5 + Z95)),
        (lambda a, b: np.mean([a, b]), 0.25 + Z95 * 0.5**0.5 * np.array([0, -1, 1])),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-7])
def test_foci_with_closed_forms(focus, expected, unit):
    sources = [cd.normal(0.5 * unit, unit), cd.normal(0, 1 / unit)]
    fused = mf.fuse(sources, focus=lambda a, b: focus(a / unit, b * unit))
    assert triple(fused) == pytest.approx(expected, abs=1e-6)


def test_a_focus_of_many_sources():
    total = mf.fuse([cd.normal(j, 1) for j in range(16)], focus=lambda *x: sum(x))
    assert triple(total) == pytest.approx((120, 120 - 4 * Z95, 120 + 4 * Z95))


def test_a_zero_count_gives_an_edge_or_an_infinite_limit_and_never_a_search_bound():
    arms = {"treated": cd.poisson(0, 20), "control": cd.poisson(5, 20)}
    # The profile of the ratio r is that of 0 successes in 5 trials at the odds r.
    limit = math.expm1(Z95**2 / 10)
    ratio = mf.fuse(arms, focus=lambda control, treated: treated / control)
    assert triple(ratio) == (0, 0, pytest.approx(limit))
    inverse = mf.fuse(arms, focus=lambda control, treated: control / treated)
    assert triple(inverse) == pytest.approx((np.inf, 1 / limit, np.inf))
    logged = mf.fuse(arms, focus=lambda control, treated: math.log(treated / control))
    assert triple(logged) == pytest.approx((-np.inf, -np.inf, math.log(limit)), abs=1e-4)


def test_a_focus_that_runs_off_to_infinity_inside_the_parameters_range():
    logged = mf.fuse([cd.normal(1, 0.6), cd.normal(3, 0.5)], focus=lambda a, b: np.log(a / b))
    upper = np.roots([9 - 0.25 * Z95**2, -6, 1 - 0.36 * Z95**2]).max()  # Fieller
    assert logged.interval() == pytest.approx((-np.inf, math.log(upper)))
    assert mf.fuse(NORMALS[1:] * 2, focus=lambda a, b: np.log(a) + b).interval()[0] == -np.inf
    arms = [cd.binomial(10, 20), cd.binomial(6, 20)]
    low, high = mf.fuse(arms, focus=lambda p, q: p - q).interval()
    needed_to_treat = mf.fuse(arms, focus=lambda p, q: 1 / (p - q))
    assert_allclose(
        needed_to_treat.confidence_set(), [(-np.inf, 1 / low), (1 / high, np.inf)], rtol=1e-6
    )


@pytest.mark.parametrize("denominator", [0.02, 1e-5])
def test_a_ratio_whose_estimate_is_next_to_its_pole(denominator):
    ratio = mf.fuse([cd.normal(10, 1), cd.normal(denominator, 1)], focus=lambda a, b: a / b)
    low, high = np.sort(np.roots([denominator**2 - Z95**2, -20 * denominator, 100 - Z95**2]))
    assert_allclose(ratio.confidence_set(), [(-np.inf, low), (high, np.inf)], rtol=1e-6)


def test_a_maximum_on_the_edge_of_the_focuss_domain():
    fused = mf.fuse([cd.normal(1, 1), cd.normal(1, 1)], focus=lambda a, b: np.sqrt(a) + b)
    a = np.linspace(0, 1, 100_001) ** 2
    assert fused.interval()[0] == pytest.approx(np.min(a**0.5 + 1 - np.sqrt(Z95**2 - (a - 1) ** 2)))


def test_parameters_far_from_zero_and_an_edge_at_the_null():
    far = [cd.normal(1e8, 1), cd.normal(1e8, 1)]
    assert_allclose(
        mf.fuse(far, focus=lambda a, b: a - b).confidence_set(),
        [(-(2**0.5) * Z95, 2**0.5 * Z95)],
        rtol=1e-5,
    )
    assert (
        mf.fuse([cd.normal(0, 1), cd.normal(1, 1)], focus=lambda a, b: abs(a - b)).interval()[0]
        == 0
    )


def test_a_cdf_that_rounds_to_one_does_not_bound_the_fusion():
    for source in (cd.from_cdf(stats.norm.cdf), cd.from_cc(lambda x: math.erf(abs(x) / 2**0.5))):
        assert mf.fuse([source, cd.normal(20, 1)]).estimate == pytest.approx(10, abs=1e-3)


def test_linked_rows_give_weighted_least_squares(bcg):
    fit = mf.rma(bcg, mods="~ year", method="EE")
    slope = mf.fuse(bcg, link=lambda a, b, year: a + b * year, focus="b")
    assert triple(slope) == pytest.approx(
        tuple(fit.to_frame().loc["year", ["estimate", "ci_lb", "ci_ub"]])
    )
    assert_allclose(slope.parameters, fit.estimate, rtol=1e-6)


def test_multivariate_summaries_with_a_known_map_give_generalised_least_squares():
    cov = np.array([[1, 0.3], [0.3, 2]])
    first = cd.multivariate_normal(pd.Series({"a": 1.0, "b": 2.0}), cov)
    second = cd.link(cd.multivariate_normal([4, -1], cov), lambda a, b, c: (a + c, b - c))
    maps = np.array([[1, 0, 0], [0, 1, 0], [1, 0, 1], [0, 1, -1]])
    precision = np.kron(np.eye(2), np.linalg.inv(cov))
    spread = np.linalg.inv(maps.T @ precision @ maps)
    c, se = (spread @ maps.T @ precision @ [1, 2, 4, -1])[2], spread[2, 2] ** 0.5
    assert triple(mf.fuse([first, second], focus="c")) == pytest.approx(
        (c, c - Z95 * se, c + Z95 * se)
    )


def test_a_link_with_two_solutions_keeps_both():
    roots = np.sqrt([4 - Z95 / 2, 4 + Z95 / 2])
    fused = mf.fuse([cd.link(cd.normal(4, 0.5), lambda a: a * a)])
    assert_allclose(fused.confidence_set(), [-roots[::-1], roots])


def pair(y):
    """The likelihood of two normal observations."""

    def loglik(mu, sigma):
        return -2 * np.log(sigma) - ((y[0] - mu) ** 2 + (y[1] - mu) ** 2) / (2 * sigma**2)

    return cd.likelihood(loglik, bounds={"sigma": POSITIVE})


@pytest.mark.parametrize("cox_reid", [False, True])
def test_neyman_scott(cox_reid):
    """Eq. C.2 of Cunen and Hjort (2021) without the correction, and C.1 with it."""
    rng = np.random.default_rng(1)
    pairs = rng.normal(rng.uniform(-3, 3, (6, 1)), 2, (6, 2))
    squares, n = np.sum(np.diff(pairs) ** 2) / 2, 6 if cox_reid else 12
    fused = mf.fuse([pair(y).profile("sigma", cox_reid=cox_reid) for y in pairs])
    best, sigma = math.sqrt(squares / n), np.array([0.7, 1.5, 4, 30])
    assert fused.estimate == pytest.approx(best, rel=1e-6)
    expected = -n * np.log(sigma / best) - squares / (2 * sigma**2) + n / 2
    assert_allclose(fused.loglik(sigma), expected, atol=1e-6)


def test_the_correction_in_the_fusion_step_is_the_same():
    links = [lambda m1, sigma: (m1, sigma), lambda m2, sigma: (m2, sigma)]
    sources = [cd.link(pair(y), to) for y, to in zip([(1, 3), (10, 14)], links, strict=True)]
    fused = mf.fuse(sources, focus="sigma", method="cox-reid", bounds={"sigma": POSITIVE})
    assert fused.estimate == pytest.approx(math.sqrt((2 + 8) / 2), rel=1e-6)


@pytest.mark.parametrize("cox_reid", [False, True])
def test_profiling_down_to_several_parameters(cox_reid):
    # Two groups of two: given beta and sigma, the best alpha leaves this sum of squares.
    def loglik(alpha, beta, sigma):
        residuals = [1 - alpha, 3 - alpha, 7 - alpha - beta, 8 - alpha - beta]
        return -4 * np.log(sigma) - sum(e**2 for e in residuals) / (2 * sigma**2)

    def expected(beta, sigma):
        return -(4 - cox_reid) * np.log(sigma) - (2.5 + (beta - 5.5) ** 2) / (2 * sigma**2)

    source = cd.likelihood(loglik, bounds={"sigma": POSITIVE}).profile(
        "beta", "sigma", cox_reid=cox_reid
    )
    found = source.loglik(beta=4, sigma=3) - source.loglik(beta=6, sigma=0.5)
    assert found == pytest.approx(expected(4, 3) - expected(6, 0.5), abs=1e-7)


GAMMAS = [cd.gamma(1.0, 0.4), cd.gamma(2.0, 0.5), cd.gamma(0.5, 0.3)]  # a = 1.2, y = 3.5


def gamma_deviance(theta):
    """Appendix D.1 of Cunen and Hjort (2021)."""
    v = theta * 3.5 / 1.2
    return 2 * 1.2 * (v - 1 - np.log(v))


def test_the_gamma_case_has_its_closed_form():
    theta = np.array([0.01, 0.2, 1, 3])
    assert_allclose(mf.fuse(GAMMAS).cc(theta), stats.chi2.cdf(gamma_deviance(theta), 1))


def test_simulated_calibration_gives_the_exact_gamma_curve():
    fused = mf.fuse(GAMMAS, calibration="simulated", draws=40_000, rng=1)
    for low in (0.01, 0.1):
        high = optimize.brentq(lambda t, low=low: gamma_deviance(t) - gamma_deviance(low), 0.35, 9)
        exact = np.diff(stats.gamma.cdf([3.5 * low, 3.5 * high], 1.2))[0]
        assert_allclose(
            fused.cc([low, high]), exact, atol=3 * math.sqrt(exact * (1 - exact) / 40_000)
        )
    assert "Monte Carlo standard error" in repr(fused)


def test_the_bartlett_factor_is_the_mean_deviance():
    factor = stats.gamma.expect(lambda g: gamma_deviance(g / 3.5), (1.2,))
    fused = mf.fuse(GAMMAS, calibration="bartlett", draws=40_000, rng=1)
    found = gamma_deviance(1.0) / stats.chi2.ppf(fused.cc(1.0), 1)
    assert found == pytest.approx(factor, abs=3 * factor * math.sqrt(2 / 40_000))


def test_simulated_calibration_of_a_focus():
    # With one observation of each, the deviance of the ratio r is monotone in |log(r y₁ / y₂)|,
    # and r y₁ / y₂ is a ratio of two standard exponentials.
    sources = [cd.exponential(1.0), cd.exponential(2.0)]
    fused = mf.fuse(sources, focus=lambda a, b: a / b, calibration="simulated", draws=5000, rng=1)
    assert fused.cc(18.0) == pytest.approx(0.8, abs=3 * math.sqrt(0.16 / 5000))


def test_a_users_own_source_can_simulate():
    def loglik_of(y):
        return lambda rate: 1.2 * np.log(rate) - rate * y

    own = cd.from_loglik(
        loglik_of(3.5),
        support=POSITIVE,
        simulate=lambda rng, rate: loglik_of(rng.gamma(1.2, 1 / rate)),
    )
    options = {"calibration": "bartlett", "draws": 300, "rng": 1}
    assert triple(mf.fuse([own], **options)) == pytest.approx(
        triple(mf.fuse([cd.gamma(3.5, 1.2)], **options))
    )


NORMALS = [cd.normal(0, 1), cd.normal(1, 1)]
RATIO_ONLY = cd.link(
    cd.normal(-0.4, 0.1), lambda beta, sigma: beta / sigma, bounds={"sigma": POSITIVE}
)


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([], {}, "no sources"),
        (cd.normal(0, 1), {}, "takes a list"),
        ([cd.normal(0, 1), 3.0], {}, "At source 1: a float is not a source"),
        ([cd.from_interval(-3, -2, -1), cd.poisson(3)], {}, "supports do not overlap"),
        ([cd.two_by_two(0, 5, 0, 5)], {}, "flat"),
        ([RATIO_ONLY], {"focus": "beta"}, "cannot identify beta"),
        (
            [cd.link(NORMALS[0], lambda a, b: a + b)],
            {"focus": lambda a, b: a - b},
            "cannot identify",
        ),
        ([RATIO_ONLY], {}, "Set focus to one of"),
        ([RATIO_ONLY], {"focus": "betta"}, "Did you mean 'beta'"),
        ([RATIO_ONLY, NORMALS[0]], {"focus": "beta"}, "does not say which parameter"),
        (NORMALS, {"focus": lambda a: a}, "takes 1 argument, but there are 2 sources"),
        (NORMALS, {"focus": lambda a, b: 1.0}, "does not change"),
        (NORMALS, {"focus": lambda a, b: a - b, "method": "cox-reid"}, "named parameter"),
        (
            {"treated": NORMALS[0], "control": NORMALS[1]},
            {"focus": lambda control, treat: treat},
            "Did you mean 'treated'",
        ),
        (NORMALS, {"focus": lambda a, b: np.sqrt(3 - a - b)}, "undefined at plausible values"),
        (NORMALS, {"weights": [1, 0.2], "calibration": "simulated"}, "cannot be combined"),
        (
            [cd.binomial(3, 10)] * 2,
            {"focus": lambda a, b: a * b, "prior": cd.from_cdf(stats.uniform(2, 1))},
            "any prior",
        ),
        ([cd.normal(1e10, 1)] * 2, {"focus": lambda a, b: a - b}, "Subtract a constant"),
        (NORMALS, {"focus": 0.9}, "needs random=True"),
        (NORMALS, {"weights": [1, -1]}, "cannot be negative"),
        (NORMALS, {"prior": 0.1}, "prior must be a curve"),
        ([cd.from_interval(1, 2, 5)], {"calibration": "bartlett"}, "can simulate"),
        (pd.DataFrame({"x": [1]}), {}, "needs the columns"),
        (pd.DataFrame({"study": ["Lee"], "estimate": 5, "ci_lb": 1, "ci_ub": 3}), {}, "At 'Lee'"),
    ],
)
def test_bad_input(sources, options, message):
    with pytest.raises(mf.DataError, match=message):
        mf.fuse(sources, **options)
