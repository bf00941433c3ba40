import math
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import metafuse as mf
from metafuse import cd
from metafuse.cd.random_effects import RandomEffects
from validation.slow import Normal

CUTOFF = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize(("method", "test"), [("likelihood", "profile"), ("cox-reid", "cox-reid")])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_normal_sources_give_rma(bcg, method, test, unit):
    fit = mf.rma(bcg, test=test)
    sources = [
        cd.normal(unit * y, unit * v**0.5) for y, v in zip(bcg["yi"], bcg["vi"], strict=True)
    ]
    fused = mf.fuse(sources, random=True, method=method)
    found = np.array([fused.estimate, *fused.interval()]) / unit
    assert_allclose(found, [fit.estimate, fit.ci_lb, fit.ci_ub], atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_awkward_normal_sources_give_rma(seed):
    rng = np.random.default_rng(seed)
    v = 10 ** rng.uniform(-3, 0, 5)
    y = rng.normal(0, np.sqrt(v + 0.02))
    fit = mf.rma(yi=y, vi=v, test="cox-reid")
    fused = mf.fuse(map(cd.normal, y, v**0.5), random=True, method="cox-reid")
    assert_allclose(
        [fused.estimate, *fused.interval()], [fit.estimate, fit.ci_lb, fit.ci_ub], atol=1e-6
    )
    assert fused.notes == tuple(note for note in fit.notes if "switched off" in note)


def test_the_mean_of_the_skulls():
    fused = mf.fuse(mf.datasets.load("skulls"), random=True, method="cox-reid")
    assert (fused.estimate, *fused.interval(0.9)) == pytest.approx(
        (1.98043, 1.66116, 2.48033), abs=1e-5
    )
    assert "switched off" in fused.notes[0]


def test_the_spread_of_the_skulls():
    """Against 40,000 direct draws, so both sides have Monte Carlo error."""
    fit = mf.rma(mf.datasets.load("skulls"))
    corrected, direct = (fit.cd("tau", method=method, rng=1) for method in ("cox-reid", "profile"))
    assert (corrected.estimate, direct.estimate) == pytest.approx((0.272, 0.060), abs=5e-4)
    assert corrected.interval(0.9) == (0, pytest.approx(1.076, abs=0.025))
    assert corrected.cdf(0) == pytest.approx(0.120, abs=0.005)


def test_the_exact_curve_for_tau_has_a_closed_form_when_variances_are_equal():
    y = np.array([0, 3, 7, 1.0])
    curve = mf.rma(yi=y, vi=np.ones(4)).cd("tau", method="cox-reid", rng=1)
    tau, q = 6.0, stats.chi2.ppf((np.arange(100_000) + 0.5) / 100_000, 3)

    def deviance(q):
        ratio = np.maximum(q / 3, 1 / (1 + tau**2))  # of the estimated total variance to the true
        return q - q / ratio - 3 * np.log(ratio)

    expected = np.mean(deviance(q) <= deviance(3 * y.var(ddof=1) / (1 + tau**2)))
    assert curve.cc(tau) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("method", ["likelihood", "cox-reid"])
def test_the_spread_is_the_ml_or_reml_profile(bcg, method):
    fused, model = (
        mf.fuse(bcg, random=True, focus="tau", method=method),
        Normal(bcg["yi"], bcg["vi"]),
    )
    restricted = method == "cox-reid"
    best = model.best_tau2(restricted)
    expected = [
        float(model.loglik(t**2, restricted) - model.loglik(best, restricted)) for t in (0.2, 1)
    ]
    assert fused.estimate**2 == pytest.approx(float(best), rel=1e-5)
    assert_allclose(fused.loglik([0.2, 1]), expected, atol=1e-4)


@pytest.mark.parametrize("focus", [0.9, lambda mean, tau: mean + stats.norm.ppf(0.9) * tau])
def test_a_quantile_of_the_effects(focus):
    y, v = np.array([0, 1, 3, 2.5, -1]), np.array([0.2, 0.1, 0.5, 0.3, 1])
    fused, tau = (
        mf.fuse(map(cd.normal, y, v**0.5), random=True, focus=focus),
        np.linspace(0, 8, 40_001),
    )

    def profile(value):
        mean = value - stats.norm.ppf(0.9) * tau[:, None]
        return stats.norm.logpdf(y, mean, np.sqrt(v + tau[:, None] ** 2)).sum(axis=1).max()

    top = -optimize.minimize_scalar(lambda value: -profile(value), (1, 3)).fun
    assert [2 * (top - profile(limit)) for limit in fused.interval()] == pytest.approx([CUTOFF] * 2)


@pytest.mark.parametrize(
    "source",
    [
        cd.student_t(0.3, 0.01, 2),
        cd.two_by_two(0, 116, 3, 117),
        cd.two_by_two(1, 97, 19, 103),
        cd.poisson(0, 4),
        cd.binomial(3, 10),
        cd.from_interval(0.1, 1, 3),
    ],
    ids=["t", "zero cell", "2x2", "poisson", "binomial", "interval"],
)
@pytest.mark.parametrize(("mu", "tau"), [(0.2, 0.05), (-1, 1), (4, 0.6), (0.5, 30)])
def test_the_integral_matches_scipys(source, mu, tau):
    low, high = max(mu - 14 * tau, source.support[0]), min(mu + 14 * tau, source.support[1])
    cuts = np.unique(np.clip([*np.linspace(low, high, 15), -5, -1, 0.2, 0.3, 0.4, 2, 9], low, high))
    direct = sum(
        integrate.quad(
            lambda x: math.exp(source.loglik(x) - ((x - mu) / tau) ** 2 / 2),
            a,
            b,
            epsabs=0,
            epsrel=1e-10,
        )[0]
        for a, b in pairwise(cuts)
    )
    found = RandomEffects.of([source._shape], np.ones(1)).loglik(np.array([mu]), np.array([tau]))
    assert found.value[0] == pytest.approx(
        math.log(direct / tau / math.sqrt(2 * math.pi)), abs=1e-7
    )


def test_tables_give_the_hypergeometric_normal_model(catheters):
    fused = mf.fuse(catheters, random=True)
    found = fused.estimate, *fused.interval(), fused.parameters["tau"] ** 2
    assert found == pytest.approx((-1.353158, -2.216859, -0.705703, 0.693458), abs=1e-6)


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([cd.normal(0, 1)], {}, "at least 2"),
        ([cd.normal(0, 1), cd.normal(9, 1)], {"method": "cox-reid"}, "With 2 studies"),
        ([cd.two_by_two(0, 9, 4, 9), cd.two_by_two(4, 9, 0, 9)], {}, "no finite estimate"),
        ([cd.normal(0, 1)] * 3, {"focus": "spread"}, "Choose from: mean, tau"),
        ([cd.normal(0, 1)] * 3, {"focus": 90}, "between 0 and 1"),
        ([cd.normal(0, 1)] * 3, {"calibration": "bartlett"}, "cannot be combined"),
    ],
)
def test_bad_input(sources, options, message):
    with pytest.raises(mf.DataError, match=message):
        mf.fuse(sources, random=True, **options)
