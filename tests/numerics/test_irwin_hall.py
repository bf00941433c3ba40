import math

import pytest

from metafuse.numerics.irwin_hall import irwin_hall_logcdf


def exact(quarters, k):
    """The alternating sum at x = quarters / 4, in whole numbers."""
    terms = (
        (-1) ** j * math.comb(k, j) * (quarters - 4 * j) ** k for j in range(quarters // 4 + 1)
    )
    return math.log(sum(terms)) - math.log(4**k * math.factorial(k))


@pytest.mark.parametrize("k", [1, 2, 3, 10, 41, 100, 101, 300, 1500])
def test_against_exact_arithmetic(k):
    for quarters in {1, 4, 5, 8, k // 2, k, 3 * k // 2, 2 * k - 1, 2 * k}:
        if 0 < quarters <= 2 * k:
            found = irwin_hall_logcdf(math.log(quarters / 4), k)
            assert found == pytest.approx(exact(quarters, k), rel=1e-13, abs=1e-11)


def test_a_million_terms_have_their_median_at_the_middle():
    assert irwin_hall_logcdf(math.log(5e5), 10**6) == pytest.approx(math.log(0.5), abs=1e-9)
