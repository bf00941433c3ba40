import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from metafuse.numerics.likelihood import maximise
from metafuse.numerics.tau2 import ESTIMATORS, typical_variance
from metafuse.numerics.wls import Batch
from validation.slow import Normal


def awkward(n, k, seed, orders=3):
    """Simulated analyses whose variances span several orders of magnitude."""
    rng = np.random.default_rng(seed)
    v = 10 ** rng.uniform(-orders, 0, (n, k))
    return rng.normal(0, np.sqrt(v + rng.choice([0, 0.01, 0.1], (n, 1)))), v


def direct_loglik(y, v, tau2, restricted):
    w = 1 / (v + tau2[..., None])
    mean = (w * y).sum(-1, keepdims=True) / w.sum(-1, keepdims=True)
    return (np.log(w).sum(-1) - (w * (y - mean) ** 2).sum(-1) - restricted * np.log(w.sum(-1))) / 2


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("k", [2, 3, 5, 10])
def test_no_point_of_a_dense_grid_beats_the_maximum(k, restricted):
    y, v = awkward(4000, k, seed=k)
    found = direct_loglik(y, v, maximise(Batch.of(y, v), restricted), restricted)
    grid = np.append(0, np.geomspace(1e-5, 30, 400))
    heights = np.array([direct_loglik(y, v, np.full(len(y), t), restricted) for t in grid])
    assert np.all(found >= heights.max(axis=0) - 1e-12)
    rises = np.diff(heights, axis=0) > 0
    several_peaks = (~rises[:-1] & rises[1:]).any(axis=0)
    assert several_peaks.any() or (k == 2 and restricted)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_variances_spanning_twelve_orders_with_a_moderator(seed, restricted):
    (y,), (v,) = awkward(1, 6, seed, orders=12)
    x = np.array([np.ones(6), np.arange(6.0)])
    expected = float(Normal(y, v, x.T).best_tau2(restricted))
    found = maximise(Batch.of(y, v, x), restricted)[0]
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-8 * v.min())


def test_one_overwhelming_study_costs_no_digits():
    # For two studies P = [[1, −1], [−1, 1]] / (v₁ + v₂), so everything has a closed form.
    batch, total = Batch.of(np.array([5.0, 8.0]), np.array([1e-14, 1.0])), 1 + 1e-14
    assert typical_variance(batch)[0] == pytest.approx(total / 2, rel=1e-13)
    for method in ("REML", "DL", "PM", "HE"):
        assert ESTIMATORS[method].estimate(batch)[0] == pytest.approx((9 - total) / 2, rel=1e-12)
    assert ESTIMATORS["REML"].variance(batch, np.zeros(1))[0] == pytest.approx(total**2 / 2)


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize("p", [1, 2])
def test_a_masked_batch_equals_its_analyses_one_at_a_time(method, p):
    y, v = awkward(40, 9, seed=1)
    rng = np.random.default_rng(2)
    mask = rng.random(y.shape) < 0.6
    mask[:, [0, 4, 8]] = True
    x = np.stack([np.ones_like(y), rng.normal(size=y.shape)], axis=1)[:, :p]
    estimator = ESTIMATORS[method]

    def solve(batch):
        tau2 = estimator.estimate(batch)
        return np.array([tau2, estimator.variance(batch, tau2)])

    together = solve(Batch.of(np.where(mask, y, np.nan), np.where(mask, v, np.nan), x, mask))
    alone = [solve(Batch.of(y[i, m], v[i, m], x[i][:, m])) for i, m in enumerate(mask)]
    assert_allclose(together, np.hstack(alone), rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1e9])
def test_estimates_do_not_depend_on_units(method, unit):
    y, v = awkward(200, 6, seed=3)
    estimate = ESTIMATORS[method].estimate
    rescaled = estimate(Batch.of(unit * (y + 7), unit**2 * v)) / unit**2
    assert_allclose(rescaled, estimate(Batch.of(y, v)), rtol=1e-9, atol=1e-13)


def test_memory_is_linear_in_the_number_of_studies():
    y, v = awkward(1, 200_000, seed=4)
    tracemalloc.start()
    maximise(Batch.of(y, v), restricted=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * y.nbytes
