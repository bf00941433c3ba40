"""The law of a weighted sum of logistic variables, against closed forms and convolution."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from metafuse.numerics.logistic_sum import LogisticSum


def test_one_variable_is_logistic_far_into_the_tail():
    s = np.array([-300, -40, -7.6, -1, -1e-3])
    assert special.log_ndtr(LogisticSum(np.array([3.0])).score(3 * s)) == pytest.approx(
        special.log_expit(s), rel=1e-10
    )


def test_two_equal_weights_have_a_closed_form():
    s = np.array([-60, -20, -3, -0.5])
    expected = np.exp(s) * (np.expm1(s) - s) / np.expm1(s) ** 2
    found = special.ndtr(LogisticSum(np.ones(2)).score(s))
    assert found == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("w", [0.6, 1e-3])
def test_unequal_weights_match_a_convolution(w):
    expected, _ = integrate.quad(
        lambda x: stats.logistic.pdf(x) * special.expit(-9 - w * x), -90, 90, epsabs=0, points=[0]
    )
    found = special.ndtr(LogisticSum(np.array([1, w])).score(np.array([-9.0])))
    assert found == pytest.approx([expected], rel=1e-8)


def test_many_variables_follow_the_cornish_fisher_expansion():
    law, z = LogisticSum(np.ones(1000)), np.array([-2.0, 0, 1, 3])
    expected = np.pi * np.sqrt(1000 / 3) * (z + 1.2 / 1000 * (z**3 - 3 * z) / 24)
    assert law.quantile(z) == pytest.approx(expected, rel=2e-6)
    assert law.score(law.quantile(z)) == pytest.approx(z)
