"""exact1 and exact2: closed forms, large trials, rare events and bad input."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special

import metafuse as mf

BCG = {"ai": "tpos", "bi": "tneg", "ci": "cpos", "di": "cneg"}
SMALL = pd.DataFrame({"ai": [2, 0, 5], "n1i": [20, 15, 30], "ci": [6, 3, 7], "n2i": [22, 14, 25]})
both = pytest.mark.parametrize("method", ["exact1", "exact2"])


def points(fit):
    return np.array([fit.ci_lb, fit.estimate, fit.ci_ub])


def test_exact1_of_one_table_is_its_mid_p_interval():
    # With one event in all, the chance that it is in group 1 is r = 2ψ / (2ψ + 1), so C = r / 2.
    fit = mf.gmeta(ai=[1], n1i=[20], ci=[0], n2i=[10], method="exact1")
    assert points(fit) == pytest.approx([np.log(0.05 / 0.95 / 2), np.inf, np.inf])
    assert "infinite" in fit.notes[0]


def test_exact1_does_not_saturate_on_the_bcg_trials():
    fit = mf.gmeta(mf.datasets.load("bcg"), method="exact1", **BCG)
    assert fit.estimate == pytest.approx(-0.4861, abs=5e-5)  # an independent calculation in R
    assert 0 < fit.pval < 1e-25
    assert np.all(np.diff(fit.cd().logsf([0, 2, 10, 50])) < 0)


def test_a_table_with_no_events_dilutes_exact1_by_its_weight():
    more = pd.concat([SMALL, SMALL[:1].assign(ai=0, ci=0)], ignore_index=True)
    z = [mf.gmeta(d, method="exact1", weights=1).statistic for d in (SMALL, more)]
    assert z[1] == pytest.approx(z[0] * np.sqrt(3 / 4))


def test_exact2_runs_on_the_bcg_trials_in_little_memory():
    tracemalloc.start()
    fit = mf.gmeta(mf.datasets.load("bcg"), method="exact2", **BCG)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert -0.0012 < fit.ci_lb < fit.estimate < fit.ci_ub < 0


def test_exact2_of_a_large_table_is_the_wald_interval_with_the_allowance():
    fit = mf.gmeta(ai=[3000], n1i=[10_000], ci=[3300], n2i=[10_000], method="exact2")
    half = -special.ndtri(0.025 - 0.0005) * np.sqrt((0.3 * 0.7 + 0.33 * 0.67) / 10_000)
    assert points(fit) == pytest.approx([-0.03 - half, -0.03, -0.03 + half], abs=0.01 * half)


def test_exact2_says_when_a_level_is_out_of_reach():
    fit = mf.gmeta(SMALL[:1], method="exact2", level=0.9999)
    assert (fit.ci_lb, fit.ci_ub) == (-1, 1)
    assert "0.0005" in fit.notes[0]


@both
@pytest.mark.parametrize("level", [0.5, 0.9, 0.9999])
def test_the_curve_agrees_with_the_interval(method, level):
    fit = pickle.loads(pickle.dumps(mf.gmeta(SMALL, method=method, level=level)))
    curve, tail, step = fit.cd(), (1 - level) / 2, np.array([-1e-8, 1e-8])
    for limit, p in ((fit.ci_lb, tail), (fit.ci_ub, 1 - tail)):
        below, above = curve.cdf(limit + step)
        assert below <= p <= above
    assert np.all(np.diff(curve.cdf(np.linspace(-1, 1, 101))) >= -1e-12)
    assert (fit.pval < 1 - level) == (fit.ci_ub < 0)


@both
def test_weights_align_by_label_and_zero_leaves_a_study_out(method):
    weights = pd.Series([6.0, 0, 2], index=[2, 1, 0])
    expected = points(mf.gmeta(SMALL.drop(1), method=method, weights=[1, 3]))
    assert points(mf.gmeta(SMALL, method=method, weights=weights)) == pytest.approx(expected)
    arrays = {name: column.to_numpy() for name, column in SMALL.items()}
    assert points(mf.gmeta(**arrays, method=method, weights=weights)) == pytest.approx(expected)


@both
def test_rare_events_give_an_interval_or_a_reason(method):
    rng = np.random.default_rng(0)
    for risk in np.repeat([0, 0.001, 0.005], [1, 6, 13]):
        n1i, n2i = rng.integers(50, 151, (2, 5))
        counts = {"ai": rng.binomial(n1i, risk), "ci": rng.binomial(n2i, risk)}
        if method == "exact1" and not np.any([*counts.values()]):
            with pytest.raises(mf.DataError, match="no events"):
                mf.gmeta(**counts, n1i=n1i, n2i=n2i, method=method)
            continue
        fit = mf.gmeta(**counts, n1i=n1i, n2i=n2i, method=method)
        assert fit.ci_lb <= fit.estimate <= fit.ci_ub
        assert 0 < fit.pval <= 1
        assert np.isfinite(fit.ci_lb) == (method == "exact2" or counts["ai"].any())
        assert np.isfinite(fit.ci_ub) == (method == "exact2" or counts["ci"].any())


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ai": [2.5, 0, 5]}, "not whole numbers"),
        ({"weights": [1, -1, 1]}, "negative"),
        ({"weights": [1, np.nan, 1]}, "is missing"),
        ({"weights": 0}, "No study has a weight"),
        ({"weights": "w"}, "no column 'w'"),
        ({"level": 120}, "not a confidence level"),
    ],
)
def test_bad_input_is_refused(method, options, message):
    with pytest.raises(mf.DataError, match=message):
        mf.gmeta(SMALL, method=method, **options)


def test_exact1_needs_events_in_a_study_that_has_weight():
    with pytest.raises(mf.DataError, match="weight above 0 has no events"):
        mf.gmeta(SMALL.assign(ci=[6, 0, 7]), method="exact1", weights=[0, 1, 0])
