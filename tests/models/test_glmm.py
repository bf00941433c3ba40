import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import metafuse as mf

pytestmark = pytest.mark.filterwarnings("ignore:Dropped 1 row:metafuse.MetafuseWarning")

MODELS = ["UM.FS", "UM.RS", "CM.AL", "CM.EL"]
CATHETERS = mf.datasets.load("catheters")
BCG = mf.datasets.load("bcg").rename(
    columns={"tpos": "ai", "tneg": "bi", "cpos": "ci", "cneg": "di"}
)
Z = np.linspace(-9, 9, 721)


def slow_loglik(model, d, beta, tau):
    """The marginal log-likelihood from SciPy's laws, on a dense fixed grid."""
    total = 0.0
    for a, n1, c, n2 in zip(*(d[name] for name in ("ai", "n1i", "ci", "n2i")), strict=True):
        if a + c == 0:
            continue

        def average(terms):
            return special.logsumexp(terms - Z**2 / 2) - special.logsumexp(-(Z**2) / 2)

        def cost(base, a=a, n1=n1, c=c, n2=n2):
            first, second = special.expit([base + beta + tau * Z / 2, base - tau * Z / 2])
            return -average(stats.binom.logpmf(a, n1, first) + stats.binom.logpmf(c, n2, second))

        if model == "UM.FS":
            total -= optimize.minimize_scalar(cost, (-5, -4), tol=1e-8).fun
            continue
        u = np.arange(a + c + 1)
        exact = stats.hypergeom.logpmf(u, n1 + n2, n1, a + c)
        null = exact if model == "CM.EL" else stats.binom.logpmf(u, a + c, n1 / (n1 + n2))
        total += average(special.log_softmax(null + np.outer(beta + tau * Z, u), axis=1)[:, a])
    return total


def rare_events(rng):
    n1, n2 = rng.integers(50, 151, (2, 5))
    risk = special.expit(special.logit(0.005) + rng.normal(0, 0.7, 5))
    return {"ai": rng.binomial(n1, risk), "n1i": n1, "ci": rng.binomial(n2, 0.005), "n2i": n2}


def test_catheter_trials_give_metafors_values():
    fit = mf.rma_glmm(CATHETERS, model="CM.EL")
    assert (fit.estimate, fit.tau2) == pytest.approx((-1.353158, 0.693458), abs=1e-6)
    assert (fit.k, fit.model, fit.method) == (17, "CM.EL", "ML")


@pytest.mark.parametrize("model", ["UM.FS", "CM.AL", "CM.EL"])
def test_the_fit_is_the_top_of_an_independent_likelihood(model):
    d, h = CATHETERS.head(8), 0.003
    fit = mf.rma_glmm(d, model=model)
    grid = np.array(
        [
            [slow_loglik(model, d, fit.estimate + i, fit.tau + j) for j in (-h, 0, h)]
            for i in (-h, 0, h)
        ]
    )
    slopes = np.array(np.gradient(grid, h))
    mixed = (slopes[0, 1, 2] - slopes[0, 1, 0]) / (2 * h)
    bends = np.diff(grid[:, 1], 2)[0] / h**2, np.diff(grid[1], 2)[0] / h**2
    assert fit.loglik == pytest.approx(grid[1, 1], abs=1e-9)
    assert slopes[:, 1, 1] == pytest.approx(0, abs=1e-4)
    assert fit.se == pytest.approx((mixed**2 / bends[1] - bends[0]) ** -0.5, rel=1e-4)


def test_the_higher_of_two_maxima_is_returned():
    # One large study holds a local maximum at tau = 0 against two small ones that disagree.
    d = {"ai": [500, 19, 2], "n1i": [5000, 100, 100], "ci": [500, 2, 19], "n2i": [5000, 100, 100]}
    equal, fit = (mf.rma_glmm(model="CM.AL", method=method, **d) for method in ("EE", "ML"))
    assert slow_loglik("CM.AL", d, 0, 0.03) < equal.loglik < fit.loglik - 1
    best = optimize.minimize_scalar(lambda tau: -slow_loglik("CM.AL", d, 0, tau), (1, 2))
    assert fit.tau == pytest.approx(best.x, abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_rare_events_give_an_answer_or_a_cause(model):
    rng, fitted = np.random.default_rng(4), 0
    for _ in range(15 if model == "UM.RS" else 60):
        d = rare_events(rng)
        try:
            fit = mf.rma_glmm(model=model, drop00=False, **d)
        except mf.DataError as error:
            one_sided = min(d["ai"].sum(), d["ci"].sum()) == 0
            assert one_sided or not (d["ai"] * d["ci"]).any()
            assert ("tau² has no finite" in str(error)) != one_sided  # noqa: PT017
            continue
        fitted += 1
        assert np.isfinite([fit.estimate, fit.se, fit.tau2, fit.QE, fit.QE_Wld, fit.AICc]).all()
        if model == "CM.EL":
            rivals = [slow_loglik(model, d, fit.estimate, tau) for tau in (0, 1, 5)]
            assert fit.loglik > max(rivals) - 1e-9
    assert fitted > 8


def test_closed_forms_of_equal_effects():
    x, n = np.array([0, 3, 9]), np.array([20, 35, 50])
    odds = mf.rma_glmm(measure="PLO", method="EE", xi=x, ni=n)
    assert (odds.estimate, odds.se) == pytest.approx((np.log(12 / 93), np.sqrt(1 / 12 + 1 / 93)))
    rate = mf.rma_glmm(measure="IRLN", method="FE", xi=x, ti=n)
    assert (rate.estimate, rate.se) == pytest.approx((np.log(12 / 105), 12**-0.5))
    assert rate.studies["weight"].tolist() == pytest.approx(100 * n / 105)
    assert rate.model is None


def test_log_rate_of_one_group():
    es = mf.escalc(measure="IRLN", xi=[0, 3], ti=[10, 20])
    assert es[["yi", "vi"]].to_numpy().T.ravel() == pytest.approx([*np.log([0.05, 0.15]), 2, 1 / 3])


@pytest.mark.parametrize("model", ["UM.FS", "CM.AL", "CM.EL"])
def test_swapping_the_groups_changes_only_the_sign(model):
    fit = mf.rma_glmm(CATHETERS, model=model)
    swapped = mf.rma_glmm(CATHETERS, model=model, ai="ci", n1i="n2i", ci="ai", n2i="n1i")
    assert (-swapped.estimate, swapped.se, swapped.tau2) == pytest.approx(
        (fit.estimate, fit.se, fit.tau2), rel=1e-8
    )


@pytest.mark.parametrize("model", MODELS)
def test_units_of_moderators_do_not_matter(model):
    fit = mf.rma_glmm(BCG, model=model, mods="ablat")
    other = mf.rma_glmm(BCG.assign(ablat=1e6 * (BCG["ablat"] + 2000)), model=model, mods="ablat")
    assert (other.QM, other.tau2) == pytest.approx((fit.QM, fit.tau2), rel=1e-6)
    pd.testing.assert_frame_equal(other.predict({"ablat": 2030e6}), fit.predict({"ablat": 30}))


@pytest.mark.parametrize("model", MODELS)
def test_huge_trials_approach_the_normal_model(model):
    d = BCG[["ai", "bi", "ci", "di"]] * 1000
    fit, normal = (
        mf.rma_glmm(d, model=model),
        mf.rma(d, measure="RR" if model == "CM.AL" else "OR", method="ML"),
    )
    assert (fit.estimate, fit.se, fit.tau2) == pytest.approx(
        (normal.estimate, normal.se, normal.tau2), rel=2e-3
    )


def test_the_result_has_the_common_shape():
    fit = pickle.loads(pickle.dumps(mf.rma_glmm(BCG, mods="~ ablat", test="t", level=90)))
    assert fit.to_frame().columns.equals(mf.rma(BCG, measure="OR").to_frame().columns)
    assert fit.cd("ablat").interval(0.9) == pytest.approx((fit.ci_lb["ablat"], fit.ci_ub["ablat"]))
    assert fit.QMp == pytest.approx(fit.pval["ablat"])
    assert fit.predict().index.equals(BCG.index)
    assert "Mixed-effects model (UM.FS" in repr(fit)
    with pytest.raises(mf.DataError, match="no interval or curve for tau²"):
        fit.confint()


def test_dropped_rows_warn_and_are_noted():
    d = CATHETERS.assign(dose=[np.nan, *range(17)])
    with pytest.warns(mf.MetafuseWarning, match="Dropped 2 rows"):
        fit = mf.rma_glmm(d, mods="dose")
    assert fit.studies.query("not used")["note"].str.contains("missing dose|no events").all()
    assert fit.k == 16


@pytest.mark.parametrize("model", ["UM.FS", "CM.AL", "CM.EL"])
def test_double_zeros_count_only_towards_k(model):
    dropped = mf.rma_glmm(CATHETERS, model=model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kept = mf.rma_glmm(CATHETERS, model=model, drop00=False)
    assert (kept.k, kept.estimate, kept.se) == pytest.approx((18, dropped.estimate, dropped.se))


@pytest.mark.parametrize("model", ["UM.FS", "UM.RS"])
def test_one_study_is_its_own_answer(model):
    with pytest.warns(mf.MetafuseWarning, match="Too few studies"):
        fit = mf.rma_glmm(ai=[3], bi=[7], ci=[6], di=[4], model=model, test="t")
    assert (fit.estimate, fit.se**2) == pytest.approx(
        (np.log(2 / 7), 1 / 3 + 1 / 7 + 1 / 6 + 1 / 4)
    )
    assert (fit.tau2, fit.QE, fit.QEp) == (0, 0, 1)


SIZES = {"n1i": [50] * 4, "n2i": [50] * 4}
SOME = {"ai": [1, 2, 3, 4], "ci": [2, 2, 5, 1], **SIZES}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ai": [0] * 4, "ci": [0] * 4, **SIZES}, "Every study has no events"),
        *((SOME | {"ai": [0] * 4, "model": m}, "zero cell on the same side") for m in MODELS),
        *(
            (SOME | {"ai": [0, 0, 3, 4], "mods": list("aabb"), "model": m}, "A coefficient has no")
            for m in MODELS
        ),
        ({"ai": [3, 0, 2, 0], "ci": [0, 3, 0, 2], "model": "CM.EL", **SIZES}, "tau² has no finite"),
        ({"measure": "PLO", "xi": [0, 1, 1], "ni": [1, 1, 1]}, "tau² has no finite"),
        ({"measure": "PLO", "xi": [4, 5], "ni": [4, 5]}, "only events"),
        ({"measure": "IRLN", "xi": [0, 0], "ti": [4, 5]}, "no study has an event"),
        (SOME | {"ai": [1.5, 2, 3, 4]}, "not whole numbers"),
        (SOME | {"mods": list("abcd")}, "cannot give 4 coefficients"),
        (SOME | {"measure": "RR"}, "measure='RR' is not known"),
        (SOME | {"method": "REML"}, "method='REML' is not known"),
        (SOME | {"coding": 2}, "coding must be"),
        (SOME | {"nAGQ": 7}, "no argument 'nAGQ'"),
    ],
)
def test_refusals_name_the_cause(arguments, message):
    with pytest.raises(mf.DataError, match=message):
        mf.rma_glmm(**arguments)
