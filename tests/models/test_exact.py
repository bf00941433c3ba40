import math
import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import metafuse as mf

CUTOFF = stats.chi2.ppf(0.95, 1)
METHODS = ("conditional", "optimal", "profile", "random", "random-cox-reid")


def triple(fit):
    return fit.estimate, fit.ci_lb, fit.ci_ub


@pytest.mark.parametrize(
    ("measure", "method", "expected"),
    [
        ("OR", "optimal", (-1.219476, -1.677647, -0.793532, 0)),
        ("OR", "profile", (-1.228628, -1.686184, -0.802852, 0)),
        ("RR", "profile", (-1.188186, -1.632667, -0.777551, 0)),
        ("RD", "profile", (-0.013842, -0.022160, -0.006241, 0)),
        ("OR", "random", (-1.353158, -2.216859, -0.705703, 0.693458)),
        ("OR", "random-cox-reid", (-1.415203, -2.374539, -0.686254, 0.733449)),
    ],
)
def test_the_catheter_trials(catheters, measure, method, expected):
    fit = pickle.loads(pickle.dumps(mf.rma_exact(catheters, measure=measure, method=method)))
    assert (*triple(fit), fit.tau2) == pytest.approx(expected, abs=1e-6)
    assert fit.cd().interval() == (fit.ci_lb, fit.ci_ub)
    assert fit.studies["weight"].sum() == pytest.approx(100)


def test_the_optimal_curve_of_matched_pairs_is_binomial_far_into_both_tails():
    curve = mf.rma_exact(
        ai=[1] * 70 + [0] * 30, n1i=1, ci=[0] * 70 + [1] * 30, n2i=1, method="optimal"
    ).cd()
    psi = np.array([-8, 0, 0.85, 2, 9])
    law = stats.binom(100, stats.logistic.cdf(psi))
    assert curve.cdf(psi) == pytest.approx(law.sf(70) + law.pmf(70) / 2, rel=1e-9, abs=0)
    assert curve.sf(psi) == pytest.approx(law.cdf(69) + law.pmf(70) / 2, rel=1e-9, abs=0)


def test_the_optimal_curve_of_rates_with_one_ratio_of_times_is_binomial():
    fit = mf.rma_exact(
        x1i=[0, 2, 1], t1i=[1, 2, 5], x2i=[4, 3, 0], t2i=[2, 4, 10], measure="IRR", method="optimal"
    )
    law = stats.binom(10, stats.logistic.cdf(np.array(triple(fit)) - math.log(2)))
    assert law.sf(3) + law.pmf(3) / 2 == pytest.approx([0.5, 0.025, 0.975])


@pytest.mark.parametrize("method", ["optimal", "profile"])
def test_arms_of_millions_agree_with_the_large_sample_answer(method):
    cells = {"ai": [5e5, 3e5], "n1i": 1e6, "ci": [4.99e5, 2.99e5], "n2i": 1e6}
    woolf = mf.rma(measure="OR", method="EE", **cells)
    assert triple(mf.rma_exact(method=method, **cells)) == pytest.approx(triple(woolf), abs=1e-7)


def test_a_risk_difference_from_studies_with_no_events():
    # With the other risk at 0, the likelihood of a difference δ is (1 − |δ|)ⁿ.
    fit = mf.rma_exact(ai=[0, 0], n1i=[30, 70], ci=0, n2i=[20, 30], measure="RD", method="profile")
    expected = 0, math.expm1(-CUTOFF / 100), -math.expm1(-CUTOFF / 200)
    assert triple(fit) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("measure", ["OR", "RR", "RD"])
def test_profile_limits_match_a_direct_search_with_zero_and_full_cells(measure):
    a, n1, c, n2 = np.array([[0, 12, 5, 0], [9, 12, 20, 7], [3, 10, 0, 0], [11, 10, 15, 8]])
    fit, base = (
        mf.rma_exact(ai=a, n1i=n1, ci=c, n2i=n2, measure=measure, method="profile"),
        np.linspace(0, 1, 200_001)[:, None],
    )

    def profile(x):
        treated = {
            "OR": base * np.exp(x) / (1 - base + base * np.exp(x)),
            "RR": base * np.exp(x),
            "RD": base + x,
        }[measure]
        # Clipping adds the ends of the range, at which the control risk must follow.
        risk = np.clip(treated, 0, 1)
        control = {"OR": base, "RR": risk / np.exp(x), "RD": risk - x}[measure]
        return np.nanmax(
            stats.binom.logpmf(a, n1, risk) + stats.binom.logpmf(c, n2, control), axis=0
        ).sum()

    deviances = [2 * (profile(fit.estimate) - profile(x)) for x in (fit.ci_lb, fit.ci_ub)]
    assert deviances == pytest.approx([CUTOFF] * 2, abs=1e-6)


def test_the_random_effects_likelihood_and_the_limit_for_tau_match_direct_integration():
    cells = np.array([[0, 40, 9, 42], [8, 30, 3, 31], [2, 50, 14, 45]])
    fit = mf.rma_exact(
        **dict(zip(("ai", "n1i", "ci", "n2i"), cells.T, strict=True)), method="random"
    )

    def loglik(mean, tau):
        z, total = np.linspace(-9, 9, 1201), 0
        for a, n1, c, n2 in cells:
            u = np.arange(a + c + 1)[:, None]
            terms = stats.hypergeom.pmf(u, n1 + n2, a + c, n1) * np.exp((mean + tau * z) * (u - a))
            total += math.log(
                integrate.trapezoid(terms[a] / terms.sum(axis=0) * stats.norm.pdf(z), z)
            )
        return total

    assert fit.loglik == pytest.approx(loglik(fit.estimate, fit.tau), abs=1e-8)
    limit = fit.confint(level=0.7).loc["tau", "ci_ub"]
    best = -optimize.minimize_scalar(lambda mean: -loglik(mean, limit), (-2, 0)).fun
    assert 2 * (fit.loglik - best) == pytest.approx(stats.chi2.ppf(0.7, 1), abs=1e-6)
    spread = fit.predict().iloc[0]
    assert spread["pi_lb"] < fit.ci_lb < fit.ci_ub < spread["pi_ub"]


def test_the_correction_is_switched_off_for_homogeneous_studies():
    warfarin = mf.datasets.load("warfarin")
    corrected = mf.rma_exact(warfarin, measure="IRR", method="random-cox-reid")
    assert "switched off" in corrected.notes[0]
    assert triple(corrected) == triple(mf.rma_exact(warfarin, measure="IRR", method="random"))


@pytest.mark.parametrize("method", METHODS)
def test_swapping_the_arms_mirrors_the_answer_even_when_it_is_infinite(catheters, method):
    for studies in (catheters[:6], catheters[:6].assign(ai=0)):
        fit = mf.rma_exact(studies, method=method)
        swapped = mf.rma_exact(studies, ai="ci", n1i="n2i", ci="ai", n2i="n1i", method=method)
        assert triple(swapped) == pytest.approx((-fit.estimate, -fit.ci_ub, -fit.ci_lb), abs=1e-6)


def test_one_informative_study_has_no_heterogeneity():
    fit = mf.rma_exact(ai=[2, 0], n1i=20, ci=[6, 0], n2i=20, method="random")
    assert (fit.tau2, fit.estimate) == (0, mf.rma_exact(ai=[2], n1i=20, ci=6, n2i=20).estimate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "RD"}, "use method='profile'"),
        ({"method": "random", "ai": [0, 3], "ci": [3, 0]}, "no finite estimate"),
        ({"method": "profile", "measure": "RR", "ai": [0, 0], "ci": 0}, "no events"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mf.DataError, match=message):
        mf.rma_exact(**{"ai": [1, 2], "n1i": 20, "ci": 3, "n2i": 20} | options)
