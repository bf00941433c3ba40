import numpy as np
import pytest
from scipy import special, stats

import metafuse as mf
from metafuse import cd

K, SHAPE, RATE = 20, 0.3, 2.0  # many sources of small shape, where the paper expects the most gain


def simulate(rng):
    return rng.gamma(SHAPE, 1 / RATE, K)


def optimal(y):
    return cd.gamma(y.sum(), K * SHAPE)


def normal_scores(y):
    def cdf(rate):
        scores = special.ndtri(special.gammainc(SHAPE, np.multiply.outer(rate, y)))
        return special.ndtr(np.clip(scores, -30, 30).sum(axis=-1) / K**0.5)

    return cd.from_cdf(cdf, support=(0, None))


def test_the_integral_over_the_curve_is_exact():
    risk = mf.confidence_risk({"fixed": lambda _: cd.normal(1, 2)}, lambda rng: None, 0, n=2)
    assert risk.loc["fixed", "risk"] == pytest.approx(stats.foldnorm.mean(0.5, scale=2), rel=1e-7)


def test_the_optimal_gamma_curve_has_its_known_risk():
    """Appendix D.1 of Cunen and Hjort (2021): the risk is θ E|G₁/G₂ − 1|."""
    found = mf.confidence_risk({"optimal": optimal}, simulate, RATE, n=3000, rng=1).iloc[0]
    expected = RATE * stats.betaprime.expect(lambda ratio: abs(ratio - 1), (K * SHAPE, K * SHAPE))
    assert found["risk"] == pytest.approx(expected, abs=3 * found["risk_se"])


def test_combining_normal_scores_has_a_higher_risk():
    methods = {"optimal": optimal, "scores": normal_scores}
    found = mf.confidence_risk(methods, simulate, RATE, n=300, rng=1).loc["scores"]
    assert found["excess"] > 2 * found["excess_se"] > 0
