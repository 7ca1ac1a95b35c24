"""What is learnt from a log, against the rates that were planted in it."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import poissontf as ptf
from poissontf._forecast.shares.mixing import Trial, learn_weights

MODES = ["a", "b", "t:day"]
WEEK = np.array([1, 1, 1, 1, 1, 0.2, 0.2])


def fit(events, rank=2, modes=MODES, **options):
    return ptf.fit(events, rank, modes=modes, count="n", **options)


def dense_forecast(model, shape, **options):
    cells = pd.DataFrame(np.ndindex(shape), columns=["a", "b"]).astype(str).radd(["a", "b"])
    return model.forecast(cells=cells, level=None, **options).expected.to_numpy().reshape(shape)


def test_the_weights_are_the_likeliest():
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(300), 4).T
    counts = rng.poisson(1e5 * shares @ [0.5, 0.3, 0.2, 0.0]).astype(float)
    found = learn_weights([Trial(counts, shares, np.ones(4))], np.full(4, 0.25))
    best = optimize.minimize(
        lambda w: w.sum() - counts @ np.log(shares @ w) / counts.sum(),
        np.full(4, 0.25),
        bounds=[(1e-9, 1)] * 4,
        tol=1e-12,
    )
    np.testing.assert_allclose(found, best.x, atol=2e-3)


def test_pairs_that_no_low_rank_holds_are_remembered(as_events):
    rng = np.random.default_rng(0)
    means = 10 * np.eye(30)[rng.permutation(30)]
    model = fit(as_events(rng.poisson(means[..., None] * np.ones(40))))
    np.testing.assert_allclose(dense_forecast(model, means.shape), means, atol=0.02, rtol=0.25)


def test_components_foresee_pairs_that_have_no_past(as_events):
    means = 0.01 * np.kron(np.eye(2), np.ones((40, 40)))
    counts = np.random.default_rng(0).poisson(means[..., None] * np.ones(60))
    expected = dense_forecast(fit(as_events(counts)), means.shape)
    has_no_past = counts.sum(axis=2) == 0
    assert expected[has_no_past & (means > 0)].mean() == pytest.approx(0.01, rel=0.3)
    assert expected[means == 0].mean() < 0.001


def test_each_pair_keeps_its_own_day_of_the_week(as_events):
    rng = np.random.default_rng(0)
    days = rng.integers(0, 7, (12, 12))
    model = fit(as_events(rng.poisson(20 * (days[..., None] == np.arange(70) % 7))))
    np.testing.assert_allclose(
        dense_forecast(model, days.shape), 20 * (days == 0), atol=0.2, rtol=0.35
    )


def test_a_change_of_partners_is_followed(as_events):
    old, new = 20 * np.eye(8), 20 * np.eye(8)[::-1]
    means = np.dstack([old] * 50 + [new] * 6)
    model = fit(as_events(np.random.default_rng(0).poisson(means)))
    np.testing.assert_allclose(dense_forecast(model, old.shape), new, atol=1.5, rtol=0.4)


def test_answers_are_expected():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=40).repeat(30)
    asked = pd.DataFrame(
        {"a": rng.integers(0, 100, 1200), "b": rng.integers(0, 100, 1200), "t": days}
    )
    answered = asked.rename(columns={"a": "b", "b": "a"}).assign(t=days + pd.Timedelta("1D"))
    model = ptf.fit(pd.concat([asked, answered[:-30]]), 2, modes=MODES)
    assert model.forecast(cells=answered[-30:]).expected.median() > 0.3


def test_one_label_follows_another_in_a_context():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=40).repeat(30)
    pairs = {"a": rng.integers(0, 100, 1200), "b": rng.integers(100, 200, 1200)}
    orders = pd.DataFrame({**pairs, "step": "order", "t": days})
    bills = orders.assign(step="bill", t=days + pd.Timedelta("1D"))
    model = ptf.fit(pd.concat([orders, bills[:-30]]), 2, modes=["a", "b", "step", "t:day"])
    likeliest = model.forecast(cells=orders[["a", "b"]][-30:], top=1)
    assert (set(likeliest.step), likeliest.expected.median() > 0.3) == ({"bill"}, True)


def test_new_labels_are_expected_at_their_rate(as_events):
    steady = as_events(np.full((3, 3, 40), 10))
    visitors = pd.DataFrame({"a": [f"visitor{k}" for k in range(400)], "b": "b0", "n": 1})
    model = fit(pd.concat([steady, visitors.assign(t=steady.t.unique().repeat(10))]))
    total, known = (model.forecast(by=by).expected.sum() for by in ("t", "a"))
    assert (total, total - known) == pytest.approx((100, 10), rel=0.05)
    one = model.forecast(cells=pd.DataFrame({"a": "someone", "b": ["b0", "b1"]})).expected
    assert (one[0], one[1] < 0.01) == (pytest.approx(1, rel=0.1), True)


@pytest.mark.parametrize(
    "level",
    [
        1000 * 1.02 ** np.arange(92),
        np.where(np.arange(92) < 80, 1000, 3000),
        np.where(np.isin(np.arange(92), [84, 85]), 100, 1000),
    ],
    ids=["growth", "a step", "a storm a week ago"],
)
def test_the_level_follows_drift_and_not_disruptions(as_events, level):
    means = level * np.resize(WEEK, 92)
    model = fit(as_events(np.random.default_rng(0).poisson(means[None, None, :-1])), 1)
    assert model.forecast(by="t").expected[0] == pytest.approx(means[-1], rel=0.06)


def test_a_cycle_that_the_log_lacks_is_not_used(as_events):
    counts = np.random.default_rng(0).poisson(1000, (1, 1, 84))
    week = fit(as_events(counts), 1).forecast(end="2024-04-01", by="t").expected
    assert week.std() < np.sqrt(1000) / 3


def test_months_follow_this_years_level():
    months = pd.date_range("2020-01-01", periods=48, freq="MS")
    means = 200 * 1.05 ** np.arange(48)
    events = pd.DataFrame({"a": "x", "t": months, "n": np.random.default_rng(0).poisson(means)})
    model = fit(events[:-1], 1, ["a", "t:month"])
    assert model.forecast(by="t").expected[0] == pytest.approx(means[-1], rel=0.1)


def test_a_timetable_that_changes_now_and_then_is_copied(as_events):
    rng = np.random.default_rng(0)
    timetable, weeks = rng.integers(5, 60, (20, 1, 7)), []
    for _ in range(12):
        timetable = np.where(rng.random((20, 1, 7)) < 0.03, timetable + 6, timetable)
        weeks.append(timetable)
    expected = dense_forecast(fit(as_events(np.dstack(weeks))), (20, 1))
    np.testing.assert_allclose(expected, timetable[..., 0], rtol=0.02)


@pytest.mark.parametrize(("rate", "n_bins", "grain"), [(3, 60, "D"), (0.33, 2000, "min")])
def test_small_totals_are_forecast_by_their_mean(rate, n_bins, grain):
    times = pd.date_range("2024-01-01", periods=n_bins, freq=grain)
    errors = []
    for seed in range(5):
        events = pd.DataFrame(
            {"a": "x", "t": times, "n": np.random.default_rng(seed).poisson(rate, n_bins)}
        )
        model = fit(events.query("n > 0"), 1, ["a", "t:day" if grain == "D" else "t:minute"])
        errors.append(model.forecast(by="t").expected[0] - rate)
    assert np.sqrt(np.mean(np.square(errors))) < np.sqrt(rate) / 2
