import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import metafuse as mf


def test_every_way_of_giving_moderators_agrees(bcg):
    expected = mf.rma(bcg, mods="~ ablat + year").estimate
    spaced = bcg.rename(columns={"ablat": "abs. latitude"})
    columns = bcg[["ablat", "year"]]
    for mods in (
        ["abs. latitude", "year"],
        "~ `abs. latitude` + year",
        columns[::-1],
        columns.values,
    ):
        assert_allclose(mf.rma(spaced, mods=mods).estimate, expected)


def test_names_with_dots_need_no_quotes_as_in_r(bcg):
    dotted = bcg.rename(columns={"ablat": "year.lat"})
    expected = mf.rma(bcg, mods="~ log(ablat)").predict({"ablat": 30})
    assert_allclose(mf.rma(dotted, mods="~ log(year.lat)").predict({"year.lat": 30}), expected)


def test_levels_that_differ_only_in_spelling_get_a_warning(bcg):
    bcg.loc[0, "alloc"] = "Random"
    with pytest.warns(mf.MetafuseWarning, match="separate levels 'Random' and 'random'"):
        mf.rma(bcg, mods="alloc")


@pytest.mark.parametrize("name", ["center", "scale", "Treatment", "C", "Intercept", "1", "dose µg"])
def test_a_column_may_have_any_name(bcg, name):
    for column, template in (("alloc", "~ year + as.factor({})"), ("ablat", "~ 0 + scale({})")):
        expected = mf.rma(bcg, mods=template.format(column)).estimate
        written = name if name.isidentifier() else f"`{name}`"
        found = mf.rma(bcg.rename(columns={column: name}), mods=template.format(written)).estimate
        assert_allclose(found, expected)
        assert list(found.index) == [term.replace(column, name) for term in expected.index]


def test_predictions_keep_the_studies_own_centring(bcg):
    expected = mf.rma(bcg, mods="ablat").predict({"ablat": 10})
    assert_allclose(mf.rma(bcg, mods="~ scale(ablat)").predict({"ablat": 10}), expected)
    with pytest.raises(mf.DataError, match="depends on all the rows"):
        mf.rma(bcg, mods="~ I(ablat - ablat.mean())").predict({"ablat": 10})


def test_a_column_can_be_a_number_in_one_term_and_a_factor_in_another(bcg):
    fit = mf.rma(bcg.assign(d=[1, 2, 3] * 4 + [1]), mods="~ d + factor(d):ablat")
    assert (fit.p, fit.estimate["d"]) == (5, pytest.approx(0.6639, abs=5e-5))  # as in metafor


@pytest.mark.parametrize("dtype", [bool, object, "category", "boolean"])
def test_predictions_for_a_true_or_false_moderator(bcg, dtype):
    early = bcg["year"] < 1965
    fit = mf.rma(bcg.assign(early=early.astype(dtype)), mods="early", method="EE")
    means = [np.average(bcg["yi"][rows], weights=1 / bcg["vi"][rows]) for rows in (early, ~early)]
    assert_allclose(fit.predict({"early": [True, False]})["pred"], means)


def test_a_caret_inside_a_call_is_a_power_as_in_r(bcg):
    expected = mf.rma(bcg, mods=bcg["ablat"] ** 2).estimate
    assert_allclose(mf.rma(bcg, mods="~ I(ablat^2)").estimate, expected)


def test_a_categorical_keeps_its_reference_level_and_loses_unused_ones(bcg):
    bcg["alloc"] = pd.Categorical(bcg["alloc"], ["unused", "systematic", "random", "alternate"])
    fit = mf.rma(bcg, mods="alloc", method="EE")
    assert list(fit.estimate.index) == ["intrcpt", "alloc[T.random]", "alloc[T.alternate]"]
    systematic = bcg[bcg["alloc"] == "systematic"]
    expected = np.average(systematic["yi"], weights=1 / systematic["vi"])
    assert fit.predict({"alloc": "systematic"})["pred"][0] == pytest.approx(expected)


def test_numbers_can_be_declared_a_factor(bcg):
    bcg["era"] = 1 + (bcg["year"] > 1965)
    fit = mf.rma(bcg, mods="~ factor(era)")
    assert list(fit.estimate.index) == ["intrcpt", "factor(era)[T.2]"]
    assert fit.predict({"era": [2]})["pred"][0] == pytest.approx(fit.estimate.sum())


def test_a_redundant_term_is_dropped_and_cannot_be_predicted_from(bcg):
    bcg["twice"] = 2 * bcg["ablat"]
    with pytest.warns(mf.MetafuseWarning, match="redundant with other terms: twice"):
        fit = mf.rma(bcg, mods="~ ablat + twice")
    expected = mf.rma(bcg, mods="ablat").predict(10)
    assert_allclose(fit.predict({"ablat": 10, "twice": 20}), expected)
    with pytest.raises(mf.DataError, match="dropped as redundant"):
        fit.predict({"ablat": 10, "twice": 0})


def test_a_level_with_one_study_is_fitted_exactly(bcg):
    fit = mf.rma(bcg.assign(alone=bcg.index == 3), mods="alone")
    assert fit.tau2 == pytest.approx(mf.rma(bcg.drop(3)).tau2)
    assert fit.residuals().loc[3].tolist() == [bcg["yi"][3], 0, 0, 0]


@pytest.mark.parametrize(
    ("mods", "message"),
    [
        ("~ ablatt", "no column 'ablatt'. Did you mean 'ablat'"),
        ("~ dose", r"'dose' has text among numbers in 1 row: 'Aronson 1948' \('NR'\)"),
        ("yi ~ ablat", "only a right side"),
        ("~ ablat +", "is not a formula"),
        ("~ log(ablat - 13)", "is not finite in 2 rows"),
        ("~ 0", "no term"),
        ([1, 2], "mods has 2 rows, but the data have 13"),
    ],
)
def test_bad_moderators(bcg, mods, message):
    with pytest.raises(mf.DataError, match=message):
        mf.rma(bcg.assign(dose=["NR", *map(str, range(12))]), mods=mods)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"ablat": 1, "alloc": "lottery"}, "lottery"),
        ({"ablat": 1}, "no column 'alloc'"),
        ({"ablat": np.nan, "alloc": "random"}, "must be complete"),
        ({"ablat": "high", "alloc": "random"}, "text where a number"),
    ],
)
def test_bad_new_studies(bcg, new, message):
    with pytest.raises(mf.DataError, match=message):
        mf.rma(bcg, mods="~ ablat + alloc").predict(new)
