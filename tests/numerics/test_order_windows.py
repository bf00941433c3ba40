"""Window means, against their definition."""

import itertools

import numpy as np
import pytest

from metafuse.numerics.order_windows import _REACHES, window_means


@pytest.mark.parametrize("m", [1, 3, 6])
def test_window_means_average_the_draws_near_the_mth(m):
    draws = 3 * np.random.default_rng(m).standard_normal((4, 6))
    for row, found in zip(draws, window_means(draws, m), strict=True):
        offsets = row - np.sort(row)[m - 1]
        windows = itertools.product(_REACHES, repeat=2)
        expected = [row[(offsets >= -left) & (offsets <= right)].mean() for right, left in windows]
        assert found == pytest.approx(expected)
