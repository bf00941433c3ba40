"""Section 8.3 of Cunen and Hjort (2021), on a table of skaters that is not the paper's own."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import metafuse as mf
from metafuse import cd


def test_the_median_bmi_of_speed_skaters_peaks_near_2003(published):
    skaters = pd.read_csv(published / "olympic_speed_skaters_men.csv")
    bmi = (skaters["Weight"] / (skaters["Height"] / 100) ** 2).groupby(skaters["Year"])
    games = pd.DataFrame(
        [{"x": year - 2000, "source": cd.quantile(sample)} for year, sample in bmi]
    )
    peak = mf.fuse(
        games,
        link=lambda b0, b1, b2, x: b0 + b1 * x + b2 * x**2,
        focus=lambda b1, b2: 2000 - b1 / (2 * b2),
    )

    def profile(year):
        """By a global search over the parabola's height and curvature."""

        def cost(p):
            medians = (p[0] + p[1] * (x + 2000 - year) ** 2 for x in games["x"])
            return -sum(curve.loglik(m) for curve, m in zip(games["source"], medians, strict=True))

        options = {
            "vectorized": True,
            "updating": "deferred",
            "tol": 1e-9,
            "popsize": 60,
            "seed": 1,
        }
        return -optimize.differential_evolution(cost, [(23, 25), (-0.01, 0.01)], **options).fun

    assert peak.estimate == pytest.approx(2003, abs=0.5)
    deviances = 2 * (profile(peak.estimate) - np.array([profile(x) for x in peak.interval(0.9)]))
    assert deviances == pytest.approx([stats.chi2.ppf(0.9, 1)] * 2, abs=1e-3)
