"""Empirical Bayes precisions, against adaptive quadrature and their limits."""

import numpy as np
import pytest

from metafuse.numerics.beta_risks import precisions


def cells(*tables):
    a, n1, c, n2 = np.array(tables, float).T
    return np.array([a, n1 - a, c, n2 - c])


def test_against_adaptive_quadrature():
    # From QUADPACK's rule for an algebraic singularity, maximised by Nelder-Mead.
    found = precisions(cells((0, 60, 2, 55), (1, 80, 0, 75), (0, 50, 0, 52), (2, 70, 7, 66)))
    assert np.sqrt(found) == pytest.approx([0.6288556, 0.5226817, 0.3313388, 1.1784065], rel=1e-5)


def test_equal_risks_give_the_pooled_risks():
    found = precisions(cells((2, 20, 2, 10), (1, 10, 4, 20), (3, 30, 6, 30)))
    expected = 1 / (1 / (0.09 * np.array([20, 10, 30])) + 1 / (0.16 * np.array([10, 20, 30])))
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 3, 0, 1], [1, 0, 3, 2], [3, 2, 1, 0]])
def test_a_group_with_a_zero_cell_throughout_sets_the_ratios(order):
    found = precisions(cells((0, 20, 2, 10), (0, 10, 4, 20), (0, 30, 6, 30))[order])
    assert found / found.sum() == pytest.approx(np.array([20, 10, 30]) / 60, rel=1e-4)
