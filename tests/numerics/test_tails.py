import mpmath as mp
import numpy as np
import pytest

from metafuse.numerics.tails import beta_tails, gamma_tails


@pytest.mark.parametrize(("a", "x"), [(3, 2), (0.5, 900), (40, 1e-9), (5000, 2000), (5000, 9000)])
def test_gamma_tails_match_high_precision(a, x):
    tails = gamma_tails(a, np.array([x]))
    ends = (0, x) if x < a else (x, mp.inf)
    expected = float(mp.log(mp.gammainc(a, *ends, regularized=True)))
    assert (tails.lower if x < a else tails.upper)[0] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(("a", "b", "u"), [(2, 3, -1), (30, 0.5, -40), (2000, 3000, -3)])
def test_beta_tails_match_high_precision_at_both_ends(a, b, u):
    with mp.workdps(60):
        expected = float(mp.log(mp.betainc(a, b, 0, 1 / (1 + mp.exp(-u)), regularized=True)))
    assert beta_tails(a, b, np.array([u])).lower[0] == pytest.approx(expected, rel=1e-11)
    assert beta_tails(b, a, np.array([-u])).upper[0] == pytest.approx(expected, rel=1e-11)
