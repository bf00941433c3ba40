"""The unconditional tests of a risk difference, against a sum over every outcome."""

import numpy as np
import pytest
from scipy import stats

from metafuse.numerics.unconditional import Arm, DifferenceTest, evidence

TABLES = [
    (2, 20, 6, 22),
    (0, 50, 0, 50),
    (0, 34, 34, 34),
    (9, 9, 0, 16),
    (1, 1, 0, 1),
    (3, 4, 1, 200),
    (140, 300, 2, 5),
    (150, 400, 150, 400),
]


def every_outcome(a, n1, c, n2, delta):
    risks = np.linspace(*stats.binomtest(c, n2).proportion_ci(0.9995), 15)
    risks = risks[(risks + delta >= 0) & (risks + delta <= 1)]
    x, y = np.arange(n1 + 1)[:, None], np.arange(n2 + 1)
    u, v = (x + 0.5) / (n1 + 1), (y + 0.5) / (n2 + 1)
    t = (x / n1 - y / n2 - delta) / np.sqrt(u * (1 - u) / n1 + v * (1 - v) / n2)
    above = np.where(np.abs(t - t[a, c]) < 1e-9, 0.5, t > t[a, c])
    treated, control = stats.binom.pmf(x, n1, risks + delta), stats.binom.pmf(y[:, None], n2, risks)
    tail = np.sum(treated * (above @ control), axis=0)
    return tail.max(initial=0), (1 - tail).max(initial=0)


@pytest.mark.parametrize(("a", "n1", "c", "n2"), TABLES)
def test_tails_match_a_sum_over_every_outcome(a, n1, c, n2):
    test = DifferenceTest(Arm(a, n1), Arm(c, n2))
    near = test.estimate + test.se * np.arange(-3, 4)
    delta = np.concatenate([np.linspace(-0.97, 0.97, 12), [0], near])
    expected = np.array([every_outcome(a, n1, c, n2, x) for x in delta])
    assert test.tails(delta) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("a", "n1", "c", "n2"), TABLES[:5])
def test_envelopes_follow_the_running_maximum_on_a_fine_grid(a, n1, c, n2):
    test = DifferenceTest(Arm(a, n1), Arm(c, n2))
    risks = np.linspace(*Arm(c, n2).limits(0.0005), 15)
    delta = np.unique(np.concatenate([np.linspace(-1, 1, 4001), -risks, 1 - risks]))
    up, down = test.tails(delta).T
    for envelope, x, tail in zip(
        test.envelopes(), (delta, -delta[::-1]), (up, down[::-1]), strict=True
    ):
        found = envelope(x)
        assert np.all(np.diff(found) >= -1e-9)
        assert np.median(np.abs(found - evidence(np.maximum.accumulate(tail)))) < 0.005
        assert np.quantile(np.abs(found - evidence(np.maximum.accumulate(tail))), 0.98) < 0.1
