"""Change points, on simulated data, against closed forms and exact enumeration."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

import metafuse as mf
from metafuse import cd
from metafuse.numerics.split_ar1 import NormalAR1

UNIT_NORMAL = (
    lambda y: (-np.sum((y - y.mean()) ** 2) / 2, y.mean()),
    lambda mean, n, rng: rng.normal(mean, 1, n),
)


def fit_coin(y):
    heads, p = y.sum(), y.sum() / len(y)
    return special.xlogy(heads, p) + special.xlogy(len(y) - heads, 1 - p), p


COIN = (fit_coin, lambda p, n, rng: rng.random(n) < p)


def step(seed=0, shift=2.0, n=40):
    return np.random.default_rng(seed).normal(np.repeat([0, shift], n // 2))


def between(y, k):
    """The gain in a unit normal log-likelihood from a change after k observations."""
    return k * (len(y) - k) / len(y) * (y[:k].mean() - y[k:].mean()) ** 2 / 2


def test_profile_of_an_own_model_has_the_closed_form():
    y = step()
    change = cd.change_point(values=y, times=range(1, 41), model=UNIT_NORMAL, margin=5)
    gains = np.array([between(y, k) for k in range(5, 36)])
    assert change.loglik(range(5, 36)) == pytest.approx(gains - gains.max())
    assert change.estimate == 5 + gains.argmax()
    assert change.loglik(7.5) == change.loglik(7)


def coin_profiles(n, splits):
    outcomes = np.array(list(itertools.product([0.0, 1.0], repeat=n)))
    fits = [[fit_coin(y[:k])[0] + fit_coin(y[k:])[0] for k in splits] for y in outcomes]
    return outcomes, np.array(fits)


@pytest.mark.parametrize("weight", [0, 0.4])
def test_curve_equals_exact_enumeration(weight):
    observed, splits = np.array([[0, 1, 0, 0, 1, 1, 1, 0], [0, 0, 1, 0, 1, 0, 1, 1]]), [3, 4, 5]
    outcomes, profiles = coin_profiles(8, splits)
    fused = profiles[:, None] + weight * profiles[None]
    deviance = fused.max(axis=-1, keepdims=True) - fused
    seen = deviance[tuple(observed @ 2 ** np.arange(7, -1, -1))]
    best, expected = splits[seen.argmin()], []
    for i, k in enumerate(splits):
        laws = [np.repeat([y[:best].mean(), y[best:].mean()], [k, 8 - k]) for y in observed]
        chances = np.outer(*(stats.bernoulli.pmf(outcomes, p).prod(axis=1) for p in laws))
        expected.append(chances[deviance[..., i] < seen[i] - 1e-9].sum())
    sources = [cd.change_point(values=y, model=COIN, margin=3, draws=2500, rng=1) for y in observed]
    frame = (mf.fuse(sources, weights=[1, weight]) if weight else sources[0]).to_frame()
    se = np.sqrt(np.multiply(expected, np.subtract(1, expected)) / 2500)
    assert np.all(np.abs(frame.cc - expected) <= 3.5 * se)
    assert frame.cc_se.tolist() == pytest.approx(se, rel=0.15)


def ar1(rng, means, rho=0.5):
    noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=len(means) + 50))
    return means + noise[50:]


def wars(rng, scales):
    return 1000 + stats.burr.rvs(1.0, 0.7, scale=scales, random_state=rng)


@pytest.mark.parametrize(("n", "known"), [(30, True), (100, False)])
def test_sets_hold_their_level(n, known, monkeypatch):
    """Exactly when simulating at the true parameters, and nearly at a long series' estimates."""
    if known:
        monkeypatch.setattr(NormalAR1, "fit", lambda *_: [(0, 1, 0.5), (1, 1, 0.5)])
    rng, runs = np.random.default_rng(1), 300
    series = [np.append(ar1(rng, np.zeros(n)), ar1(rng, np.ones(n))) for _ in range(runs)]
    cc = np.array([cd.change_point(values=y, draws=100, rng=rng).cc(n - 1) for y in series])
    for level in (0.5, 0.8, 0.95):
        assert abs(np.mean(cc <= level) - level) < 3 * np.sqrt(level * (1 - level) / runs)


def test_hard_and_soft_sources_sharpen_each_other():
    rng, years = np.random.default_rng(2), np.arange(1930, 1980)
    onsets = np.arange(1900.5, 2000, 2.5)
    deaths = wars(rng, np.where(onsets <= 1955, 30_000, 5000))
    options = {"draws": 60, "rng": 1}
    hard = cd.change_point(values=deaths, times=onsets, model="battle-deaths", **options)
    soft = cd.change_point(values=ar1(rng, 4.0 * (years > 1955)), times=years, **options)
    fused = [mf.fuse([hard, soft], weights=[1, w]) for w in (0.2, 1)]
    alone, light, equal = (np.ptp(curve.interval(0.95)) for curve in (hard, *fused))
    assert alone > light >= equal
    assert fused[1].cc(1955) <= 0.95


def test_fusion_adds_weighted_profiles_and_no_change_outside_a_source():
    a, b = step(1), step(2, n=20)
    first = cd.change_point(values=a, times=np.arange(1, 41), model=UNIT_NORMAL, margin=5)
    second = cd.change_point(values=b, times=np.arange(25.5, 45), model=UNIT_NORMAL, margin=5)
    times = np.union1d(np.arange(5, 36), np.arange(29.5, 40))

    def gain(y, k):
        return between(y, k) if 5 <= k <= len(y) - 5 else 0

    total = np.array([gain(a, int(t)) + 0.2 * gain(b, int(t - 24.5)) for t in times])
    fused = mf.fuse([first, second], weights=[1, 0.2])
    assert fused.loglik(times) == pytest.approx(total - total.max())
    again = mf.fuse([fused, second], weights=[2, 1])
    assert again.loglik(times) == pytest.approx(
        mf.fuse([first, second], weights=[2, 1.4]).loglik(times)
    )


def test_a_set_can_have_gaps():
    y = np.random.default_rng(3).normal(np.repeat([0, 3, 0], 15))
    y = (y + y[::-1]) / np.sqrt(2)  # so that the rise and the fall are equally likely
    change = cd.change_point(values=y, model=UNIT_NORMAL, draws=20, rng=1)
    runs = change.confidence_set(0.5)
    assert len(runs) == 2
    assert runs[0][0] <= 14 <= runs[0][1] < runs[1][0] <= 29 <= runs[1][1]
    assert change.interval(50) == (runs[0][0], runs[1][1])
    assert change.pvalue(22) < 0.5


def test_results_do_not_depend_on_order_units_or_pickling():
    y = step(shift=1)
    change = cd.change_point(values=y, draws=100, rng=5)
    copy = pickle.loads(pickle.dumps(change))
    shuffled = pd.Series(1e-9 * y + 1e-6).sample(frac=1, random_state=1)
    expected = change.to_frame().cc.tolist()
    assert [copy.cc(x) for x in range(29, 8, -1)] == expected[::-1]
    assert cd.change_point(values=shuffled, draws=100, rng=5).to_frame().cc.tolist() == expected
    own = cd.change_point(values=y, model=UNIT_NORMAL, draws=20)
    assert pickle.loads(pickle.dumps(own)).cc(12) == own.cc(12)


def test_simulation_is_lazy_and_done_once():
    calls = []
    model = (UNIT_NORMAL[0], lambda mean, n, rng: calls.append(n) or rng.normal(mean, 1, n))
    change = cd.change_point(values=step(), model=model, draws=20)
    mf.fuse([change, change]).loglik(change.estimate)
    assert not calls
    assert change.cc(12) == change.cc(12)
    assert calls == [13, 27] * 20


MONTHS = pd.date_range("2000-01-01", periods=40, freq="MS")


@pytest.mark.parametrize(
    "times", [MONTHS, MONTHS.astype(str), MONTHS.date, MONTHS.to_period(), MONTHS.as_unit("s")]
)
def test_dates(times):
    data = pd.DataFrame({"month": times, "y": step(shift=9)})
    change = cd.change_point(data, values="y", times="month", draws=20, rng=1, name="a < b")
    assert change.estimate == MONTHS[19]
    assert change.cc("2001-08-15") == 0
    assert change.loglik(data.month[12:15]).index.tolist() == [12, 13, 14]
    assert "a &lt; b: 2001-08-01, 95% [2001-08-01, 2001-08-01]" in change._repr_html_()
    with pytest.raises(mf.DataError, match="dates and numbers"):
        mf.fuse([change, cd.change_point(values=step())])


def test_a_change_falls_only_between_distinct_times():
    change = cd.change_point(values=step(), times=np.arange(40) // 4, draws=20, rng=1)
    assert change.to_frame().x.tolist() == [2, 3, 4, 5, 6]


def test_missing_rows_are_dropped_with_a_warning():
    data = pd.DataFrame({"t": np.arange(40.0), "y": step()})
    data.loc[3, "y"] = data.loc[30, "t"] = np.nan
    with pytest.warns(mf.MetafuseWarning, match="2 rows: index 3, index 30"):
        change = cd.change_point(data, values="y", times="t")
    assert change.loglik(12) == cd.change_point(data.dropna(), values="y", times="t").loglik(12)
    assert "Dropped" in change.notes[0]


def test_progress_is_shown_only_when_asked_for(capsys):
    for progress, shown in ((None, False), (True, True)):
        cd.change_point(values=step(), draws=20, progress=progress).cc(12)
        assert ("Simulating" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "normal"}, "Did you mean 'normal-ar1'"),
        ({"model": fit_coin}, "two functions"),
        ({"model": (np.mean, COIN[1])}, r"return \(log-likelihood, parameters\)"),
        ({"model": (UNIT_NORMAL[0], lambda *_: [1.0])}, "must return 13 finite numbers"),
        ({"model": "battle-deaths"}, "not above the threshold 1000 in 40 rows.*Move"),
        ({"threshold": 0}, "belongs to"),
        ({"margin": 20}, "leaves 1 place"),
        ({"margin": 2}, "at least 3"),
        ({"draws": 0.5}, "draws must be a whole number"),
        ({"rng": "one"}, "rng must be"),
        ({"times": ["03/04/1950"] * 40}, "not a time in 40 rows"),
        ({"times": [*range(39), "soon"]}, r"1 row: index 39 \('soon'\)"),
        ({"times": range(100, 140)}, "numbers from 109 to 129"),
        ({"values": np.append(np.ones(10), step())}, "first 10 values"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(mf.DataError, match=message):
        cd.change_point(**{"values": step()} | options).cc(12)


def test_answers_that_cannot_be_trusted_are_refused():
    with pytest.raises(mf.DataError, match="draws to 10000"):
        cd.change_point(values=step(), draws=100).interval(0.999)
    with pytest.raises(mf.ConvergenceError, match="log-likelihood nan"):
        cd.change_point(values=step(), model=(lambda y: (np.nan, 0), COIN[1]))
    with pytest.raises(mf.ConvergenceError, match="no maximum"):
        cd.change_point(values=np.tile([0, 1], 20))  # an AR(1) with ρ = −1 and no noise
