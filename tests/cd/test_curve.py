import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import metafuse as mf
from metafuse import cd
from metafuse.cd.pivots import wald
from metafuse.cd.wilks import any_peaks
from metafuse.numerics.axis import Axis

X = np.array([-3.0, 0.2, 1.0, 1.7, 9.0])
Z95 = stats.norm.ppf(0.975)


@pytest.mark.parametrize(
    ("curve", "law"),
    [
        (cd.normal(1, 2), stats.norm(1, 2)),
        (cd.Curve(wald(1, 2, df=3)), stats.t(3, 1, 2)),
        (cd.Curve(any_peaks(lambda x: 5 - (x - 1) ** 2 / 8, Axis(4, 1))), stats.norm(1, 2)),
    ],
)
def test_a_curve_agrees_with_its_distribution(curve, law):
    for method in ("cdf", "sf", "logcdf", "logsf", "pdf"):
        assert_allclose(getattr(curve, method)(X), getattr(law, method)(X), rtol=1e-5)
    assert_allclose(curve.ppf([0, 1e-12, 0.3, 0.5, 1]), law.ppf([0, 1e-12, 0.3, 0.5, 1]), rtol=1e-7)
    assert_allclose(curve.cc(X), np.abs(1 - 2 * law.cdf(X)), atol=1e-7)
    assert_allclose(curve.loglik(X), law.logpdf(X) - law.logpdf(1), atol=1e-12)
    assert curve.interval(90) == pytest.approx(law.interval(0.9))
    assert curve.pvalue(0) == pytest.approx(2 * law.cdf(0))
    assert curve.pvalue(0, alternative="greater") == pytest.approx(law.cdf(0))
    assert curve.pvalue(0, alternative="less") == pytest.approx(law.sf(0))


def test_both_tails_survive_in_logs():
    assert cd.normal(0, 1).logsf(60) == pytest.approx(stats.norm.logsf(60))
    # For large t, the tail of Student's law is its density times t / df.
    tail = stats.t.logpdf(1e20, 30) + np.log(1e20 / 30)
    assert cd.Curve(wald(0, 1, df=30)).logcdf(-1e20) == pytest.approx(tail, rel=1e-10)


def test_two_peaks_give_a_disjoint_set():
    curve = cd.Curve(any_peaks(lambda x: np.maximum(-(x**2), -1 - (x - 10) ** 2) / 2, Axis(0, 1)))
    half = np.sqrt(Z95**2 - 1)
    assert_allclose(curve.confidence_set(), [(-Z95, Z95), (10 - half, 10 + half)])
    assert curve.interval() == pytest.approx((-Z95, 10 + half))
    assert len(curve.confidence_set(0.5)) == 1
    assert curve.pvalue(5) < 0.05 < curve.pvalue(10)
    assert np.all(np.diff(curve.cdf(np.linspace(-5, 15, 500))) >= 0)


def test_a_likelihood_that_levels_off_gives_infinite_limits():
    # Fieller's problem: the ratio of N(3, 1) to N(1, 1).
    curve = cd.Curve(any_peaks(lambda r: -((3 - r) ** 2) / (2 * (1 + r**2)), Axis(3, 1)))
    low, high = np.sort(np.roots([1 - Z95**2, -6, 9 - Z95**2]))
    assert_allclose(curve.confidence_set(), [(-np.inf, low), (high, np.inf)])
    assert np.isfinite(curve.to_frame()).all(axis=None)


def test_a_point_mass_at_zero():
    tau = mf.rma(mf.datasets.load("skulls")).cd("tau", method="q")
    assert (tau.estimate, tau.cdf(0)) == pytest.approx((0.390424, 0.221544), abs=1e-6)
    assert (tau.cdf(-1e-9), tau.ppf(0.2), tau.interval()[0]) == (0, 0, 0)
    assert tau.cdf(tau.ppf(0.9)) == pytest.approx(0.9)


def test_a_point_mass_that_spans_the_median_is_never_rejected():
    tau = mf.rma(yi=[0, 0.001, 0.002], vi=[1, 1, 1]).cd("tau")
    assert (tau.estimate, tau.interval(), tau.pvalue(0)) == (0, (0, 0), 1)


def test_the_answer_has_the_form_of_the_question():
    curve = cd.normal(0, 1)
    assert isinstance(curve.cdf(0), float)
    assert curve.cdf(np.zeros((2, 3))).shape == (2, 3)
    assert curve.cdf(pd.Series({"a": 0.0})).to_dict() == {"a": 0.5}
    assert np.isnan(curve.cdf(np.nan))


def test_a_curve_made_of_closures_can_be_pickled():
    copy = pickle.loads(pickle.dumps(cd.normal(1, 2, name="dose")))
    assert (copy.name, copy.interval()) == ("dose", pytest.approx((1 - 2 * Z95, 1 + 2 * Z95)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cd.normal(0, 0), "se must be a finite number above 0"),
        (lambda: cd.normal(np.nan, 1), "estimate must be a finite number"),
        (lambda: cd.normal(0, 1).ppf(97.5), "give 0.975"),
        (lambda: cd.normal(0, 1).interval(100), "not a confidence level"),
        (lambda: any_peaks(np.zeros_like, Axis(0, 1)), "flat"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mf.DataError, match=message):
        call()
