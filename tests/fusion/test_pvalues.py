import dataclasses
import pickle

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metafuse as mf

METHODS = ["fisher", "stouffer", "tippett", "max", "sum"]


def precise(method, logs):
    """log p from the textbook formula, with digits to spare."""
    with mp.workdps(60 if method == "stouffer" else 1500):
        p, k = [mp.exp(x) for x in logs], len(logs)
        if method == "stouffer":
            z = [mp.findroot(lambda z, x=x: mp.log(mp.ncdf(z)) - x, -mp.sqrt(-x)) for x in logs]
            return float(mp.log(mp.ncdf(sum(z) / mp.sqrt(k))))
        x, t = sum(p), -mp.fsum(logs)
        signed = ((-1) ** j * mp.binomial(k, j) * (x - j) ** k for j in range(int(x) + 1))
        formulas = {
            "fisher": mp.exp(-t) * sum(t**j / mp.factorial(j) for j in range(k)),
            "tippett": 1 - (1 - min(p)) ** k,
            "max": max(p) ** k,
            "sum": sum(signed) / mp.factorial(k),
        }
        return float(mp.log(formulas[method]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "p", [[0.03], [0.145, 0.087], [1e-150, 1e-149], [1e-300, 0.5, 0.9], [0.99, 0.9, 0.999, 0.95]]
)
def test_against_the_formulas(method, p):
    expected, found = precise(method, np.log(p)), mf.combine_pvalues(p, method=method)
    assert found.logp == pytest.approx(expected, rel=1e-11, abs=0)
    assert found.pval == pytest.approx(np.exp(expected), rel=1e-11, abs=0)
    assert (found.method, found.k) == (method, len(p))


@pytest.mark.parametrize("method", METHODS)
def test_logarithms_reach_below_the_smallest_float(method):
    logs = [-900.0, -2000.0, -1200.0]
    found = mf.combine_pvalues(logs, method=method, log=True)
    assert found.logp == pytest.approx(precise(method, logs), rel=1e-12)


def test_statistics_and_weights_agree_with_scipy():
    p, w = [0.01, 0.2, 0.7], [3, 1, 2]
    for method, weights in (("fisher", None), ("tippett", None), ("stouffer", w)):
        found = mf.combine_pvalues(p, method=method, weights=weights)
        expected = stats.combine_pvalues(p, method, weights)
        assert (found.statistic, found.pval) == pytest.approx(tuple(expected))


@pytest.mark.parametrize("method", METHODS)
def test_the_ends_of_the_range(method):
    assert mf.combine_pvalues([1, 1], method=method).pval == 1
    assert mf.combine_pvalues([0, 0], method=method).logp == -np.inf
    assert "p = 0 " in repr(mf.combine_pvalues([-np.inf], method=method, log=True))


def test_weights_align_by_label_and_zero_leaves_a_test_out():
    p, w = pd.Series({"a": 0.02, "b": 0.0}), pd.Series({"b": 0, "a": 5})
    found = mf.combine_pvalues(p, method="normal", weights=w)
    assert (found.pval, found.k, found.method) == (pytest.approx(0.02), 1, "stouffer")


def test_a_missing_value_is_dropped_and_noted():
    with pytest.warns(mf.MetafuseWarning, match="index 1"):
        found = mf.combine_pvalues([0.2, None, 0.3], method="max")
    assert found.pval == pytest.approx(0.09)
    assert "Dropped" in repr(found)


def test_the_result_is_frozen_pickles_and_prints_what_underflows():
    found = mf.combine_pvalues([1e-300, 1e-300], method="max")
    assert "p = 1.000e-600" in repr(found)
    assert pickle.loads(pickle.dumps(found)) == found
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.pval = 1


@pytest.mark.parametrize(
    ("p", "options", "message"),
    [
        ([], {}, "no rows"),
        ("p", {}, "list or a column"),
        ([[0.1, 0.2]], {}, "shape"),
        ([0.1, "<0.001"], {}, "text"),
        ([0.1, 5], {}, "index 1"),
        ([-3.0], {}, "log=True"),
        ([0.1], {"log": True}, "leave out log"),
        ([0.1], {"method": "fischer"}, "Did you mean 'fisher'"),
        ([0.1], {"weights": [1]}, "no weights"),
        ([0.1], {"method": "stouffer", "weights": [1, 2]}, "one value for each"),
        ([0.1], {"method": "stouffer", "weights": [-1]}, "negative"),
        ([0.1], {"method": "stouffer", "weights": [0]}, "Every weight"),
        ([0, 1], {"method": "stouffer"}, "unrounded"),
    ],
)
def test_bad_input(p, options, message):
    with pytest.raises(mf.DataError, match=message):
        mf.combine_pvalues(p, **options)
