import math
import pickle

import numpy as np
import pytest
from scipy import stats

import metafuse as mf

CUTOFF = stats.chi2.ppf(0.95, 1)


def test_exact_conversion_of_the_catheter_trials(catheters):
    fit = pickle.loads(pickle.dumps(mf.rma_exact(catheters, measure="OR", method="conditional")))
    expected = -1.223559, -1.680372, -0.798609
    assert (fit.estimate, fit.ci_lb, fit.ci_ub) == pytest.approx(expected, abs=1e-6)
    assert (fit.cd().estimate, *fit.cd().interval()) == pytest.approx(expected, abs=1e-6)


def test_matched_pairs_have_mcnemars_odds_ratio():
    first = np.array([1] * 7 + [0] * 3 + [1, 0])
    fit = mf.rma_exact(ai=first, n1i=1, ci=[0] * 7 + [1] * 3 + [1, 0], n2i=1)
    assert (fit.estimate, fit.se) == pytest.approx((math.log(7 / 3), math.sqrt(1 / 7 + 1 / 3)))


def test_arms_of_ten_million_agree_with_the_large_sample_answer():
    cells = {"ai": [5e6, 3e6], "n1i": 1e7, "ci": [4.99e6, 2.99e6], "n2i": 1e7}
    exact, woolf = mf.rma_exact(**cells), mf.rma(measure="OR", method="EE", **cells)
    assert (exact.ci_lb, exact.ci_ub) == pytest.approx((woolf.ci_lb, woolf.ci_ub), abs=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
def test_no_events_in_one_arm_gives_a_one_sided_interval(sign):
    # Four discordant pairs, all one way: the likelihood is expit(ψ)⁴.
    a, c = ([1] * 4, [0] * 4)[::sign]
    fit = mf.rma_exact(ai=a, n1i=1, ci=c, n2i=1)
    limit = -math.log(math.expm1(CUTOFF / 8))
    assert fit.estimate == sign * np.inf
    assert sorted([sign * fit.ci_lb, sign * fit.ci_ub]) == pytest.approx([limit, np.inf])
    assert fit.pval == pytest.approx(stats.chi2.sf(8 * math.log(2), 1))
    assert fit.cd().loglik([fit.estimate, -fit.estimate]).tolist() == [0, -np.inf]
    assert "the estimate is infinite" in repr(fit)
    assert not fit.predict(transf=np.exp).isna().any(axis=None)


@pytest.mark.parametrize("model", [mf.rma_mh, mf.rma_peto, mf.rma_exact])
class TestEveryCountModel:
    def test_shares_the_shape_of_rma(self, model, catheters):
        fit, other = model(catheters), mf.rma(catheters, measure="OR")
        assert list(fit.to_frame()) == list(other.to_frame())
        assert list(fit.predict()) == list(other.predict())
        assert fit.cd().interval() == pytest.approx((fit.ci_lb, fit.ci_ub))
        assert fit.studies["weight"].sum() == pytest.approx(100)

    def test_notes_a_study_with_no_events(self, model, catheters):
        yucel = model(catheters.set_index("study")).studies.loc["Yucel 2004"]
        assert (yucel["weight"], yucel["note"][:9]) == (0, "no events")

    def test_drops_an_empty_arm(self, model, catheters):
        catheters.loc[0, "n1i"] = 0
        with pytest.warns(mf.MetafuseWarning, match=r"'Bach 1996' \(a group is empty\)"):
            fit = model(catheters)
        assert (fit.k, fit.estimate) == (17, model(catheters[1:]).estimate)

    def test_refuses_data_with_no_events(self, model, catheters):
        with pytest.raises(mf.DataError, match="no interval for the odds ratio"):
            model(catheters.assign(ai=0, ci=0))


def test_mantel_haenszel_points_to_the_exact_method_when_it_is_infinite(catheters):
    with pytest.raises(mf.DataError, match="rma_exact"):
        mf.rma_mh(catheters.assign(ai=0))


def test_an_exact_method_refuses_corrected_counts(catheters):
    with pytest.raises(mf.DataError, match=r"not whole numbers in 1 row: 'Bach 1996'"):
        mf.rma_exact(catheters.assign(ai=[0.5, *catheters["ai"][1:]]))
