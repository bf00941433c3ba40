import mpmath as mp
import numpy as np
import pytest

from metafuse.numerics.hypergeometric import Hypergeometric


def summed(a, b, c, d, psi):
    """Every term that matters, one by one in 40 digits, outwards from the observed table."""
    with mp.workdps(40):
        odds, terms = mp.exp(psi), {0: mp.mpf(1)}
        for step in (1, -1):
            s, term, top = 0, mp.mpf(1), mp.mpf(1)
            while term > top * mp.mpf(10) ** -30:
                up = odds * (b - s) * (c - s) / ((a + s + 1) * (d + s + 1))
                down = (a + s) * (d + s) / (odds * (b - s + 1) * (c - s + 1))
                term *= up if step > 0 else down
                s += step
                terms[s], top = term, max(top, term)
        total = sum(terms.values())
        mean = sum(s * t for s, t in terms.items()) / total
        variance = sum((s - mean) ** 2 * t for s, t in terms.items()) / total
        return [float(x) for x in (-mp.log(total), -mean, variance)]


@pytest.mark.parametrize(
    ("cells", "psi"),
    [
        ((1, 0, 0, 1), 0.3),
        ((0, 116, 3, 114), -1.2),
        ((0, 116, 3, 114), 30),
        ((35, 10**7, 36, 10**7), 0),
        ((70, 10**7, 75, 10**7), 0.5),
        ((150, 160, 170, 140), -8),
        ((150, 160, 170, 140), 1),
        ((1, 0, 5 * 10**6, 5 * 10**6), 2),
        ((5 * 10**6, 5 * 10**6, 4_990_000, 5_010_000), 0.001),
        ((9_999_990, 10, 9_999_000, 1000), 4),
    ],
)
def test_moments_match_the_whole_sum(cells, psi):
    law = Hypergeometric(*(np.array([cell], float) for cell in cells))
    found = np.ravel(law.moments(np.array([psi], float)))
    assert found == pytest.approx(summed(*cells, psi), rel=1e-9, abs=1e-9)
