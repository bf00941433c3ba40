"""The design of section 1 of Cunen and Hjort (2021), on simulated trials.

Six trials report means and standard deviations. Five report only how many patients passed a
threshold, which informs beta / sigma and not beta.
"""

import numpy as np
from scipy import special, stats

import metafuse as mf
from metafuse import cd

BETA, SIGMA, N, RUNS = -80.0, 200.0, 60, 200


def continuous(rng):
    control, treated = rng.normal(rng.uniform(300, 500) + np.array([[0], [BETA]]), SIGMA, (2, N))
    squares, difference = N * (control.var() + treated.var()), treated.mean() - control.mean()

    def loglik(beta, sigma):  # with the trial's own intercept profiled out
        return -2 * N * np.log(sigma) - (squares + N / 2 * (difference - beta) ** 2) / (
            2 * sigma**2
        )

    return cd.likelihood(loglik, bounds={"sigma": (0, None)})


def binary(rng):
    events = rng.binomial(N, stats.norm.sf(500, rng.uniform(400, 500) + np.array([0, BETA]), SIGMA))
    theta, gamma = np.linspace(-3, 2, 51), np.linspace(-2.5, 2.5, 1001)[:, None]
    arms = zip(events, (gamma, gamma + theta), strict=True)
    loglik = sum(x * special.log_ndtr(eta) + (N - x) * special.log_ndtr(-eta) for x, eta in arms)
    return cd.link(
        cd.from_table(theta, loglik=loglik.max(axis=0)), lambda beta, sigma: beta / sigma
    )


def test_the_fused_curve_holds_its_level_and_gains_from_the_binary_trials():
    rng, levels, gains = np.random.default_rng(1), [], []
    for run in range(RUNS):
        trials = [continuous(rng) for _ in range(6)] + [binary(rng) for _ in range(5)]
        fused = mf.fuse(trials, focus="beta")
        levels.append(fused.cc(BETA))
        if run < 5:
            gains.append(
                np.ptp(fused.interval()) / np.ptp(mf.fuse(trials[:6], focus="beta").interval())
            )
    assert stats.binomtest(int(np.sum(np.less_equal(levels, 0.95))), RUNS, 0.95).pvalue > 0.01
    assert stats.kstest(levels, "uniform").pvalue > 0.01
    assert max(gains) < 0.9
