"""The table of `alerts`, its arguments, and the models and events that it takes."""

import pickle

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf import _incidents, _models
from poissontf._events import count_new_events

HOST, ADDRESS = "10.0.0.7", "203.0.113.9"
FIGURES = ["kind", "observed", "expected", "false_alarms", "summary", "first", "last"]


@pytest.fixture(scope="module")
def beacon(network):
    return network.plus(HOST, ADDRESS, 96)


def test_the_columns_are_the_same_without_incidents_or_events(network, beacon):
    found = network.model.alerts(beacon)
    assert list(found) == ["src", "dst", "time", *FIGURES]
    with pytest.warns(ptf.DataWarning, match="no events"):
        nothing = network.model.alerts(beacon[:0])
    for empty in nothing, network.model.alerts(network.today, 1e-6):
        assert empty.empty
        pd.testing.assert_series_equal(empty.dtypes, found.dtypes)


def test_files_tensors_and_copies_give_the_same(network, beacon, tmp_path):
    expected = network.model.alerts(beacon, 3)
    beacon.to_csv(tmp_path / "day.csv", index=False)
    pd.testing.assert_frame_equal(network.model.alerts(tmp_path / "day.csv", 3), expected)
    copy = pickle.loads(pickle.dumps(network.model))
    pd.testing.assert_frame_equal(copy.alerts(beacon, 3), expected)
    of_tensor = network.model.alerts(ptf.from_events(beacon, network.modes), 3)
    pd.testing.assert_frame_equal(of_tensor.iloc[:, :-2], expected.iloc[:, :-2])
    assert of_tensor["first"].isna().all()


def test_ignoring_a_scanner_hides_all_that_it_causes(network):
    events = network.plus(HOST, [f"192.168.0.{k}" for k in range(254)], 3)
    found = network.model.alerts(events, 3)
    rest = network.model.alerts(events, 3, pd.DataFrame({"src": ["10.0.0.6/31"]}))
    pd.testing.assert_frame_equal(rest, found[found.src != HOST].reset_index(drop=True))
    assert rest.false_alarms.min() > 0.01 > found.false_alarms[0]
    expired = pd.DataFrame({"src": [HOST], "expires": ["2024-01-31"]})
    pd.testing.assert_frame_equal(network.model.alerts(events, 3, expired), found)


def test_a_log_that_stops_early_says_that_it_may_be_open(network):
    noon = network.start + pd.Timedelta(hours=12)
    morning = network.today[network.today.time < noon]
    assert network.model.alerts(morning).summary[0].endswith("may still be open")
    assert "open" not in network.model.alerts(morning, end=network.start_of(46)).summary[0]
    assert "drop" not in network.model.alerts(morning, end=noon).kind.tolist()


def test_closed_days_and_exposure_excuse_what_they_explain(network):
    half = network.today.sample(frac=0.5, random_state=0)
    assert network.model.alerts(half, 0.05, exposure={"time": 0.5}).empty
    assert network.model.alerts(half, 0.05, closed="2024-02-15").empty
    assert len(network.model.alerts(half, 0.05)) == 1


@pytest.mark.parametrize("memory", [True, False])
def test_a_models_own_log_is_judged_out_of_sample(network, tmp_path, memory):
    log = pd.concat([network.past, network.plus(HOST, ADDRESS, 96, day=30)]).drop_duplicates()
    ptf.fit(log, 4, modes=network.modes).save(tmp_path / "model.ptf", memory=memory)
    worst = ptf.load(tmp_path / "model.ptf").alerts(log).iloc[0]
    assert (worst.src, worst.dst, worst.time) == (HOST, ADDRESS, network.start_of(30))


def test_later_bins_know_the_earlier_ones(network):
    events = pd.concat(network.plus(HOST, ADDRESS, day=day) for day in (45, 46, 47))
    found = network.model.alerts(events).query("dst == @ADDRESS and kind == 'new_label'")
    assert found.time.tolist() == [network.start]


@pytest.mark.parametrize(
    "modes",
    [
        ["time:day", "dst"],
        ["src", "time:day", "dst"],
        ["src", "dst", "port", "time:day"],
        ["src", "dst", "time:day_of_week"],
        ["src", "dst", "time:day", "time:hour_of_day"],
    ],
)
def test_other_modes(network, beacon, modes):
    model = ptf.fit(network.past.assign(port=443), 3, modes=modes)
    worst = model.alerts(beacon.assign(port=443)).iloc[0]
    assert (worst.dst, worst.time, worst.observed) == (ADDRESS, network.start, 96)


def test_a_model_of_nothing_but_cycles_has_totals(network):
    model = ptf.fit(network.past, 1, modes=["time:hour_of_day", "time:day_of_week"])
    worst = model.alerts(network.plus(HOST, [ADDRESS], 60).query("time.dt.hour < 12")).iloc[0]
    assert (worst.kind, worst.time) == ("surge", network.start + pd.Timedelta(hours=10))


def test_long_integers_and_zones_are_kept(network, beacon):
    def changed(log):
        numbers = log.src.str.split(".").str[-1].astype("int64") + 2**60
        return log.assign(src=numbers, time=log.time.dt.tz_localize("Asia/Tokyo"))

    model = ptf.fit(changed(network.past), 3, modes=network.modes)
    found = model.alerts(changed(beacon[beacon.dst != "10.1.0.25"]), 0.05).set_index("kind")
    assert found.src["new_label"] == 2**60 + 7
    assert found.src["drop"] is pd.NA
    assert found["first"]["new_label"] == pd.Timestamp("2024-02-15 10:00", tz="Asia/Tokyo")


def test_unobserved_cells_raise_nothing(network):
    model = ptf.fit(network.past, 3, modes=network.modes, unobserved=pd.DataFrame({"src": [HOST]}))
    assert HOST not in model.alerts(network.plus(HOST, "10.1.0.25", 500), 5).src.tolist()


def test_what_cannot_be_judged_is_refused(network, tmp_path):
    network.model.save(tmp_path / "bare.ptf", memory=False)
    short = ptf.fit(network.past[network.past.time >= "2024-02-12"], 2, modes=network.modes)
    for model, message in [
        (ptf.load(tmp_path / "bare.ptf"), "remembers 0 bins"),
        (short, "remembers 3 bins"),
        (ptf.fit(network.past, 2, modes=["src", "dst"]), "mode of times"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.alerts(network.today)
    for budget in 0, -1, np.nan:
        with pytest.raises(ValueError, match="budget"):
            network.model.alerts(network.today, budget)


def test_history_and_ordinary_counts(network, beacon):
    state = _models.state_of(network.model)
    events = beacon[beacon.dst != "10.1.0.25"]
    review = _incidents.find_incidents(state, count_new_events(state, events), 0.05)
    (drop,) = (each for each in review.incidents if each.kind == "drop")
    history = review.history(drop)
    daily = network.past.query("dst == '10.1.0.25'").resample("D", on="time").size()
    assert history.observed.tolist() == [*daily[-26:], 0]
    assert history.observed[:-1].between(history.low[:-1], history.high[:-1]).mean() > 0.8

    X = review.ordinary_counts(review.incidents)
    totals = pd.Series(X.values).groupby(X.labels[1][X.coords[:, 1]]).sum()
    assert ADDRESS not in totals.index
    assert totals["10.1.0.25"] == pytest.approx(drop.expected, abs=1)
    assert totals["10.1.0.24"] == (events.dst == "10.1.0.24").sum()
