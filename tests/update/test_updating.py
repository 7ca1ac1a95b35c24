from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._models.base import state_of

pytestmark = pytest.mark.filterwarnings("error::poissontf.PatternWarning")

MODES = ["carrier", "dest", "sched_dep:day"]
FLIGHTS = ptf.datasets.departures()
DAY = FLIGHTS.sched_dep.dt.day_of_year


@pytest.fixture(scope="module")
def january():
    return ptf.fit(FLIGHTS[DAY <= 31], 8, modes=MODES)


def dense(model):
    return np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)


@pytest.mark.parametrize("time", ["sched_dep:day", "sched_dep:day_of_week", "origin"])
def test_at_rank_one_it_is_the_fit_of_all_events(time):
    modes = ["carrier", "dest", time]
    silence = {} if time == "origin" else {"start": "2013-01-11"}
    model = ptf.fit(FLIGHTS[DAY <= 10], 1, modes=modes)
    updated = model.update(FLIGHTS[DAY.between(13, 40)], **silence)
    both = FLIGHTS[(DAY <= 10) | DAY.between(13, 40)]
    refit = ptf.fit(both, 1, modes=modes)
    np.testing.assert_allclose(updated.predict(both), refit.predict(both), rtol=1e-5)
    later = FLIGHTS[DAY == 45]
    assert updated.log_likelihood(later) == pytest.approx(refit.log_likelihood(later))


def test_daily_updates_through_files_come_close_to_a_refit(january, tmp_path):
    model, before = january, dense(january)
    for day in range(32, 53):
        model.update(FLIGHTS[day == DAY]).save(tmp_path / "m.ptf")
        model = ptf.load(tmp_path / "m.ptf")
    refit, later = ptf.fit(FLIGHTS[DAY < 53], 8, modes=MODES, init=january), FLIGHTS[DAY >= 53]
    assert model.log_likelihood(later) == pytest.approx(refit.log_likelihood(later), rel=0.01)
    assert model.weights.sum() == pytest.approx((DAY < 53).sum())
    np.testing.assert_array_equal(dense(january), before)


def test_labels_keep_their_positions_and_components_their_order(january):
    events = FLIGHTS[DAY == 32].astype({"dest": str}).replace({"dest": {"SEA": "AAA"}})
    model = january.update(events)
    assert model.labels[1].tolist() == [*january.labels[1], "AAA"]
    assert model.labels[2][-1] == pd.Timestamp("2013-02-01")
    assert np.abs(model.factors[1][:-1] - january.factors[1]).max() < 0.01
    assert model.predict(events[events.dest == "AAA"]).min() > 0


@pytest.mark.parametrize("time", ["sched_dep:day", "sched_dep:hour_of_day", "origin"])
def test_a_job_run_twice_counts_nothing_twice(time):
    model = ptf.fit(FLIGHTS[DAY <= 10], 8, modes=["carrier", "dest", time]).update(
        FLIGHTS[DAY == 11]
    )
    for events in FLIGHTS[DAY == 11], FLIGHTS[DAY <= 10]:
        with pytest.raises(ValueError, match="already holds"):
            model.update(events)


def test_forgetting_weighs_the_past_down_and_keeps_its_loadings():
    def day(number, who):
        return pd.DataFrame({"who": [who], "what": "x", "t": f"2024-01-0{number}", "n": 100})

    model = ptf.fit(day(1, "a"), 1, modes=["who", "what", "t:day"], count="n")
    for number, who in (2, "b"), (3, "c"):
        with pytest.warns(ptf.PatternWarning):
            model = model.update(day(number, who), forget=0.5)
    np.testing.assert_allclose(model.factors[0][:, 0], np.array([1, 2, 4]) / 7)
    np.testing.assert_allclose(model.factors[2][:, 0] * model.weights, 100)


def test_unobserved_cells_stay_so():
    rows = [
        (a, b, f"2024-01-0{d}", 6 + 99 * (a == b)) for a in "abc" for b in "abc" for d in (1, 2, 3)
    ]
    events, hidden = pd.DataFrame(rows, columns=["a", "b", "t", "n"]), ptf.diagonal("a", "b")
    model = ptf.fit(
        events[events.t < "2024-01-03"], 1, modes=["a", "b", "t:day"], count="n", unobserved=hidden
    )
    np.testing.assert_allclose(dense(model.update(events[events.t == "2024-01-03"])), 6, rtol=1e-3)


def test_a_pattern_that_the_model_lacks_is_named(january):
    charters = pd.DataFrame({"carrier": "HA", "dest": ["BUF", "BUF", "MSP"] * 20})
    events = pd.concat([FLIGHTS[DAY == 32], charters.assign(sched_dep=pd.Timestamp("2013-02-01"))])
    with pytest.warns(ptf.PatternWarning, match="About [56]. of .* carrier 'HA', dest 'BUF'"):
        january.update(events)


@pytest.mark.parametrize("forget", [1, -0.1, "half"])
def test_bad_forgetting(january, forget):
    with pytest.raises(ValueError, match="forget must be"):
        january.update(FLIGHTS[DAY == 32], forget=forget)


def test_a_stored_model_keeps_its_gaps_exposure_and_memory():
    """Never regenerate the file: it stands for those that users hold."""
    model = ptf.load(Path(__file__).parents[1] / "models/updated_v1.ptf")
    np.testing.assert_allclose(dense(model), 6, rtol=1e-5)
    assert state_of(model).training.bin_weights.tolist() == [0.5, 0.5, 1]
    scores = model.score(pd.DataFrame(columns=list("abtn")), start="2024-01-01", end="2024-01-05")
    assert len(scores) == 6 * 4 - 2
    np.testing.assert_allclose(scores.expected, 6 * (1 + (scores.a == "b")), rtol=0.02)


def test_rare_labels_make_no_pattern_and_hide_none():
    def events(seed, day, size=20_000):
        rng = np.random.default_rng(seed)
        group = 800 * rng.integers(0, 5, size)
        a, b = group + rng.integers(0, 800, (2, size))
        return pd.DataFrame({"a": a, "b": b, "t": day})

    model = ptf.fit(events(0, "2024-01-01"), 5, modes=["a", "b", "t:day"], search=0, tol=1e-2)
    usual = events(1, "2024-01-02")
    model.update(usual)  # A PatternWarning would be an error here.
    odd = usual[:1000].assign(a=lambda rows: rows.a % 10, b=lambda rows: 3999 - rows.b % 20)
    with pytest.warns(ptf.PatternWarning, match=r"About (9..|1,[012]..) of .* a \d, b 39"):
        model.update(pd.concat([usual, odd]))
