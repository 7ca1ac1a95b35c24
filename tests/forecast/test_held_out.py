"""Events that a model has seen are judged as if it had not."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._cli import main

DAYS = pd.date_range("2024-01-01", periods=42)
SPIKE_DAY, RATE, SPIKE = DAYS[30], 5, 500
GRAIN = ["a", "b", "t:day"]


def traffic():
    """Two groups of five, in which each pair has `RATE` events a day; and one spike."""
    counts = np.random.default_rng(0).poisson(
        RATE * np.kron(np.eye(2), np.ones((5, 5)))[:, :, None] * np.ones(DAYS.size)
    )
    counts[1, 2, 30] = SPIKE
    a, b, t = np.nonzero(counts)
    return pd.DataFrame({"a": a, "b": b, "t": DAYS[t] + pd.Timedelta("9h"), "n": counts[a, b, t]})


EVENTS = traffic()
PARTS = {
    "all": EVENTS,
    "one more row": pd.concat([EVENTS, EVENTS[-1:]]),
    "one more day": pd.concat(
        [EVENTS, EVENTS[EVENTS.t > DAYS[-1]].assign(t=pd.Timestamp("2024-02-12 09:00"))]
    ),
    "the last weeks": EVENTS[EVENTS.t > DAYS[25]],
    "that day": EVENTS[EVENTS.t.dt.normalize() == SPIKE_DAY],
}


def check(scores):
    first = scores.iloc[0]
    assert (first.a, first.b, first.observed) == (1, 2, SPIKE)
    assert RATE / 2 < first.expected < 2 * RATE
    assert scores.log_p[1:].min() > -12  # It distorts no other cell's expectation.


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("rank", [3, 6])
@pytest.mark.parametrize("times", [["t:day"], ["t:day_of_week"], ["t:day", "t:hour_of_day"]])
def test_a_spike_that_the_fit_explains_comes_first_and_alone(times, rank, part):
    model = ptf.fit(EVENTS, rank, modes=["a", "b", *times], count="n")
    check(model.score(PARTS[part]))


@pytest.mark.parametrize(
    "options",
    [
        {"unobserved": ptf.diagonal("a", "b")},
        {"exposure": {"t": np.full(DAYS.size, 3.0), "a": np.arange(1.0, 11)}},
        {"end": "2024-02-05"},
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_with_other_options_of_the_fit(options):
    check(ptf.fit(EVENTS, 3, modes=GRAIN, count="n", **options).score(EVENTS))


@pytest.mark.filterwarnings("ignore::poissontf.PatternWarning")
@pytest.mark.parametrize("forget", [0, 0.5])
def test_a_days_true_rates_are_expected_before_and_after_it_is_added(forget):
    model, day = ptf.fit(EVENTS[EVENTS.t < SPIKE_DAY], 2, modes=GRAIN, count="n"), PARTS["that day"]
    before, after = (
        each.score(day).set_index(["a", "b"]).expected.sort_index()
        for each in (model, model.update(day, forget=forget))
    )
    pd.testing.assert_index_equal(after.index, before.index)
    for expected in before, after:  # They beat the mean of each cell's own month.
        assert np.sqrt(((expected - RATE) ** 2).mean()) < np.sqrt(RATE / 30)


def test_a_whole_odd_day_shows():
    flights = ptf.datasets.departures()
    model = ptf.fit(flights, 8, modes=["carrier", "dest", "sched_dep:day"])
    assert model.score(flights, by="sched_dep").sched_dep[:2].dt.day.tolist() == [9, 8]


@pytest.mark.parametrize("part", ["all", "one more row"])
@pytest.mark.parametrize("modes", [["a", "b"], ["a", "b", "t:year"]])
def test_without_other_bins_the_other_cells_judge(modes, part):
    events = PARTS[part].assign(n=lambda rows: rows.n.where(rows.n < SPIKE, 20_000))
    model = ptf.fit(events[: len(EVENTS)], 3, modes=modes, count="n")
    first = model.score(events).iloc[0]
    assert (first.a, first.b, first.expected < 0.05 * first.observed) == (1, 2, True)


def test_events_like_the_models_but_for_a_silent_label_are_new_ones():
    model, later = ptf.fit(np.full((20, 20), 30), 1), np.full((20, 20), 30)
    later[3] = 0
    assert model.score(later, by="mode0").iloc[0].tolist()[:3] == [3, 0, pytest.approx(600)]


@pytest.mark.parametrize(
    ("fit", "log", "report"),
    [("", "one more row", ""), ("", "all", "--start 2024-01-20"), ("--end 2024-02-05", "all", "")],
)
def test_the_report_shows_it(tmp_path, monkeypatch, fit, log, report):
    monkeypatch.chdir(tmp_path)
    EVENTS.to_csv("old.csv", index=False)
    PARTS[log].to_csv("log.csv", index=False)
    assert main(f"fit old.csv --modes a b t:day --count n --rank 3 -o m.ptf {fit}".split()) == 0
    assert main(f"report m.ptf log.csv -o page.html --anomalies 1 {report}".split()) == 0
    assert f'data-name="observed">{SPIKE}</td>' in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("time", ["t:day", "t:day_of_week"])
def test_a_spike_that_the_fit_leaves_unexplained_hides_no_other(time):
    events = EVENTS.copy()
    events.loc[events.index[-20], "n"] = 40
    scores = ptf.fit(events, 2, modes=["a", "b", time], count="n").score(events)
    assert scores.observed[:2].tolist() == [SPIKE, 40]
    assert scores.attrs["dispersion"] < 1.3


def test_a_phase_that_came_up_once_is_no_anomaly():
    week = EVENTS[EVENTS.t < DAYS[7]]
    week = week.assign(n=week.n * np.where(week.t < DAYS[5], 10, 1))
    model = ptf.fit(week, 2, modes=["a", "b", "t:day_of_week"], count="n")
    assert model.score(week, by="t").log_p.min() > np.log(0.05)
