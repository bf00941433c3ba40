import numpy as np
import pytest
from scipy import stats

import metafuse as mf
from validation.slow import Normal

CUTOFF = stats.chi2.ppf(0.95, 1)


def profiled(y, v, mean):
    """The profile log-likelihood of a mean, over a fine grid of tau²."""
    total = v + np.append(0, np.geomspace(1e-7, 1e3, 200_000))[:, None]
    return np.max(-np.sum(np.log(total) + (y - mean) ** 2 / total, axis=1) / 2)


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        ("profile", (-0.711199, -1.088789, -0.354976)),
        ("cox-reid", (-0.711917, -1.133979, -0.312566)),
    ],
)
def test_the_bcg_trials(bcg, test, expected):
    fit = mf.rma(bcg, test=test)
    assert (fit.estimate, fit.ci_lb, fit.ci_ub) == pytest.approx(expected, abs=1e-6)
    assert (fit.method, fit.notes) == ("ML", ())


def test_the_correction_is_switched_off_for_the_skulls_and_says_so():
    fit = mf.rma(mf.datasets.load("skulls"), test="cox-reid", level=0.9)
    assert (fit.estimate, fit.ci_lb, fit.ci_ub) == pytest.approx(
        (1.98043, 1.66116, 2.48033), abs=1e-5
    )
    assert "switched off" in repr(fit)
    assert "switched off" in repr(fit.cd())


def test_a_confidence_set_with_a_gap():
    y, v = np.array([0, 0.001, 1.0, 1.3, 0.8, 1.1]), np.array([1e-4, 1e-4, 0.2, 0.2, 0.2, 0.2])
    y[2:] += 0.05
    fit = mf.rma(yi=y, vi=v, test="profile", level=0.8)
    pieces = fit.cd().confidence_set(0.8)
    assert len(pieces) == 2
    assert "spans its gaps" in repr(fit)
    deviances = [2 * (profiled(y, v, fit.estimate) - profiled(y, v, x)) for x in np.ravel(pieces)]
    assert deviances == pytest.approx([stats.chi2.ppf(0.8, 1)] * 4, abs=1e-6)


def test_the_limits_of_a_slope_are_where_the_deviance_reaches_its_cutoff(bcg):
    fit = mf.rma(bcg, mods="ablat", test="profile")

    def height(model):
        return model.loglik(model.best_tau2(restricted=False), restricted=False)

    top = height(Normal(bcg["yi"], bcg["vi"], [(1, x) for x in bcg["ablat"]]))
    slopes = fit.ci_lb["ablat"], fit.ci_ub["ablat"], 0
    found = [
        float(2 * (top - height(Normal(bcg["yi"] - b * bcg["ablat"], bcg["vi"])))) for b in slopes
    ]
    assert found == pytest.approx([CUTOFF, CUTOFF, fit.QM])


def test_a_prediction_is_the_intercept_of_the_recentred_model(bcg):
    at_40 = mf.rma(bcg, mods="ablat", test="profile").predict({"ablat": 40}).iloc[0]
    recentred = mf.rma(bcg, mods="~ I(ablat - 40)", test="profile").to_frame().iloc[0]
    assert at_40[["ci_lb", "ci_ub"]].tolist() == pytest.approx(
        recentred[["ci_lb", "ci_ub"]].tolist()
    )


def test_two_discordant_studies_are_too_few_for_cox_reid():
    with pytest.raises(mf.DataError, match="With 2 studies"):
        mf.rma(yi=[0, 5], vi=[1, 1], test="cox-reid")
