import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import poissontf as ptf
from poissontf._models import state_of

MODES = ["who", "to", "time:day"]
FIGURES = ["observed", "expected", "score", "log_p", "reason", "unseen_modes"]
MONDAY = pd.Timestamp("2024-01-29")  # The first day after the training.


def mail(first="2024-01-01", days=28):
    """Two groups write among themselves: each pair 20 times on a weekday, and twice at weekends."""
    pairs = [*itertools.product("ab", "ab"), *itertools.product("cd", "cd")]
    times = pd.date_range(first, periods=days) + pd.Timedelta("10h")
    rows = [(*pair, time, 20 if time.day_of_week < 5 else 2) for pair in pairs for time in times]
    return pd.DataFrame(rows, columns=["who", "to", "time", "n"])


@pytest.fixture(scope="module")
def model():
    return ptf.fit(mail(), 2, modes=MODES, count="n")


def with_rows(events, *rows):
    return pd.concat([events, pd.DataFrame(rows, columns=events.columns)])


def test_a_usual_week_is_expected_day_by_day(model):
    scores = model.score(mail(MONDAY, 7))
    assert list(scores) == ["who", "to", "time", *FIGURES]
    assert (len(scores), scores.score.is_monotonic_decreasing) == (56, True)
    np.testing.assert_allclose(scores.expected, scores.observed, rtol=0.06)


def test_each_row_says_why_it_is_there(model):
    rows = ("a", "c", MONDAY, 3), ("e", "a", MONDAY, 1), ("b", "b", MONDAY, 500)
    scores = model.score(with_rows(mail(MONDAY, 1)[1:], *rows)).set_index(["who", "to"])
    assert scores.reason[:4].to_dict() == {
        ("b", "b"): "excess",
        ("e", "a"): "unseen_label",
        ("a", "a"): "deficit",
        ("a", "c"): "new_combination",
    }
    assert np.isfinite(scores[FIGURES[:4]]).all(axis=None)
    assert scores.log_p[:4].max() < np.log(1e-3) < -1 < scores.log_p[4:].min()


def test_a_given_dispersion_gives_that_distributions_tails(model):
    events = with_rows(mail(MONDAY, 1)[1:], ("a", "c", MONDAY, 3), ("b", "b", MONDAY, 9))
    scores = model.score(events, dispersion=1).set_index(["who", "to"])
    silent, new = scores.loc["a", "a"], scores.loc["a", "c"]
    assert silent.log_p == pytest.approx(-silent.expected)
    assert new.log_p == pytest.approx(stats.poisson.logsf(2, new.expected))


def test_the_forecast_owes_nothing_to_the_scored_events(model):
    usual, tripled = (model.score(mail(MONDAY, 1).assign(n=n), by="time") for n in (20, 60))
    assert usual.expected.tolist() == tripled.expected.tolist() == [pytest.approx(160, rel=0.01)]


def test_one_odd_day_does_not_spoil_the_forecast():
    events = mail()
    events.loc[events.time.dt.day == 22, "n"] = 1
    scores = ptf.fit(events, 2, modes=MODES, count="n").score(mail(MONDAY, 1), by="time")
    assert scores.expected[0] == pytest.approx(160, rel=0.01)


def test_silence_counts_between_start_and_end(model):
    events = mail(MONDAY, 1)
    assert len(model.score(events, by="time")) == 1
    scores = model.score(events, by="time", start=MONDAY, end="2024-01-31 12:00")
    assert scores.observed.tolist() == [0, 0, 160]
    np.testing.assert_allclose(scores.expected, [160, 80, 160], rtol=0.01)
    assert len(model.score(events[:0], start=MONDAY, end="2024-01-30")) == 8
    with pytest.warns(ptf.DataWarning, match="give both start"):
        assert list(model.score(events[:0])) == ["who", "to", "time", *FIGURES]


def test_directions_divide_the_rows(model):
    events = with_rows(mail(MONDAY, 1)[2:], ("c", "c", MONDAY, 50))
    both, over, under = (model.score(events, direction=d) for d in ("both", "excess", "deficit"))
    assert (over.observed > over.expected).all()
    assert (set(under.reason), len(over) + len(under)) == ({"deficit"}, len(both))


def test_rows_and_totals_are_those_of_the_dense_expectation():
    X = ptf.datasets.planted((7, 7, 9), 3, 900)[0]
    model = ptf.fit(
        X, 3, unobserved=[ptf.diagonal(0, 1), pd.DataFrame({"mode0": [2], "mode2": [3]})]
    )
    cells = model.score(np.ones(X.shape))
    assert len(cells) == 7 * 6 * 9 - 6
    new = ptf.datasets.planted((7, 7, 9), 3, 100, seed=1)[0].to_dense()
    cells["observed"] = new[cells.mode0, cells.mode1, cells.mode2]
    for by in ["mode0", "mode1", "mode2"], ["mode0", "mode2"], ["mode1"]:
        totals = (
            cells.groupby(by)[["observed", "expected"]].sum().query("observed > 0 or expected >= 1")
        )
        pd.testing.assert_frame_equal(
            model.score(new, by).set_index(by).sort_index()[list(totals)], totals
        )
    assert model.log_likelihood(new) == pytest.approx(
        stats.poisson.logpmf(cells.observed, cells.expected).sum()
    )


def test_cycles_are_scored_period_by_period():
    model = ptf.fit(
        mail(days=31), 2, modes=["who", "time:day_of_week", "to", "time:hour_of_day"], count="n"
    )
    scores = model.score(mail("2024-03-04", 7))
    assert list(scores) == ["who", "time", "to", *FIGURES]
    assert (len(scores), set(scores.time.dt.hour)) == (56, {10})
    np.testing.assert_allclose(scores.expected, scores.observed, rtol=0.06)


def test_a_saved_model_reads_a_raw_log_as_its_own_was_read(tmp_path):
    (tmp_path / "old.csv").write_text(
        "id;to;t;n\n007;x, y;13/01/2024 23:30;4,5\n7;x;14/01/2024 23:30;4\n"
    )
    (tmp_path / "new.csv").write_text("id;to;t;n\n7;y, x;03/02/2024 23:30;1,500\n")
    X = ptf.read(
        tmp_path / "old.csv", ["id", "to", "t:day"], "n", tz="Asia/Tokyo", split={"to": ","}
    )
    with pytest.warns(ptf.DataWarning, match="fractional"):
        ptf.fit(X, 1).save(tmp_path / "m.ptf")
    scores = ptf.load(tmp_path / "m.ptf").score(tmp_path / "new.csv").query("observed > 0")
    day = pd.Timestamp("2024-02-03", tz="Asia/Tokyo")
    assert scores.iloc[:, :4].values.tolist() == [["7", "y", day, 1.5], ["7", "x", day, 1.5]]
    assert scores.reason.tolist()[0] == "new_combination"


def test_a_diagonal_covers_people_who_come_later():
    hidden = ptf.diagonal("who", "to")
    model = ptf.fit(mail(), 1, modes=MODES, count="n", unobserved=hidden, shared=[("who", "to")])
    scores = model.score(with_rows(mail(MONDAY, 1), ("e", "e", MONDAY, 99)))
    assert sorted(scores.who + scores.to) == ["ab", "ba", "cd", "dc"]


def test_the_dispersion_is_the_training_datas():
    rng = np.random.default_rng(0)
    old, new = rng.negative_binomial(5, 0.2, (2, 30, 30, 10))
    model = ptf.fit(old, 1)
    scores, forced = model.score(new), model.score(new, dispersion=1)
    assert scores.attrs["dispersion"] == pytest.approx(5, rel=0.05)
    assert (scores.log_p < np.log(0.01)).mean() < 0.025 < 0.1 < (forced.log_p < np.log(0.01)).mean()


@pytest.mark.parametrize("unobserved", [None, pd.DataFrame({"carrier": ["UA"], "dest": ["SFO"]})])
def test_the_training_days_get_their_own_loadings_back(unobserved):
    flights = ptf.datasets.departures()
    model = ptf.fit(
        flights, 6, modes=["carrier", "dest", "sched_dep:day"], unobserved=unobserved, tol=1e-7
    )
    loadings = model.transform(flights[flights.sched_dep >= "2013-02-01"])
    expected = (model.factor("sched_dep") * model.weights)["2013-02-01":]
    pd.testing.assert_frame_equal(loadings, expected, atol=0.01, check_freq=False)


def test_no_loading_is_invented_for_unknown_labels(model):
    strangers = mail(MONDAY + pd.Timedelta("1D"), 1).assign(who="x", to="y")
    with pytest.raises(ptf.InvalidDataError, match=r"none of the events' labels .who 'x'; to 'y'"):
        model.transform(strangers)
    with pytest.raises(ptf.InvalidDataError, match="to 'y'"):
        model.transform(strangers, mode="who")
    events = pd.concat([mail(MONDAY, 1), strangers, strangers.assign(time=MONDAY)])
    with pytest.warns(ptf.DataWarning, match=r"who 'x'; to 'y'.. 320 events"):
        np.testing.assert_allclose(model.transform(events), [[80, 80], [np.nan] * 2], rtol=1e-4)
    with pytest.warns(ptf.DataWarning, match=r"to 'y'.. Their events went by their other"):
        loadings = model.transform(strangers.assign(who="a"))
    assert sorted(loadings.iloc[0]) == pytest.approx([0, 160], abs=1e-3)


def test_loadings_of_another_mode(model):
    loadings = model.transform(mail().query("who == 'a'").assign(who="e"), mode="who")
    assert loadings.index.tolist() == ["e"]
    assert sorted(loadings.loc["e"]) == pytest.approx([0, 832], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": ["whoo"]}, "Did you mean 'who'"),
        ({"by": []}, "at least one mode"),
        ({"direction": "up"}, "direction must be"),
        ({"dispersion": 0.5}, "at least 1"),
        ({"start": "3/4/2024"}, "year first"),
        ({"events": mail().drop(columns="n")}, "no column 'n'"),
        ({"events": mail().assign(time="2024-02-01T00:00Z")}, "have a zone"),
        ({"events": ptf.from_events(mail(), ["who", "to", "time:week"], "n")}, "needs 'time:day'"),
        ({"events": np.ones((4, 4, 2))}, "holds times"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.score(**{"events": mail(MONDAY, 1)} | options)


def steady(start, end):
    """Ten events an hour for each of two labels."""
    hours = pd.date_range(start, end, freq="h", inclusive="left")
    return pd.DataFrame(itertools.product("xy", hours), columns=["a", "t"]).assign(n=10)


def fitted(events, *times, **options):
    return ptf.fit(events, 1, modes=["a", *times], count="n", **options)


def test_partial_first_and_last_days_are_not_taken_for_quiet_ones():
    model = fitted(steady("2024-01-01 20:00", "2024-01-10 03:00"), "t:day")
    days = model.score(steady("2024-01-10 03:00", "2024-01-18"), by="t")
    np.testing.assert_allclose(days.expected, days.observed, rtol=0.05)


def test_a_forecast_is_of_rates():
    model = fitted(
        steady("2024-01-01", "2024-01-08").drop(range(6, 24)).drop(range(174, 192)),
        "t:day",
        exposure={"t": [0.25, *[1] * 6]},
    )
    assert model.score(steady("2024-01-08", "2024-01-09"), by="t").expected[0] == pytest.approx(480)


def test_a_phase_that_never_came_up_is_an_ordinary_one():
    model = fitted(steady("2024-01-01", "2024-03-01"), "t:hour_of_day", "t:month_of_year")
    np.testing.assert_allclose(
        model.score(steady("2024-03-01", "2024-03-02")).expected, 10, rtol=0.01
    )


def test_a_tensor_of_cycles_is_expected_by_its_own_length():
    model, day = (
        fitted(steady("2024-01-01", "2024-01-29"), "t:hour_of_day"),
        steady(MONDAY, "2024-01-30"),
    )
    X = ptf.from_events(day, ["a", "t:hour_of_day"], "n")
    np.testing.assert_allclose(model.score(X).expected, 10, rtol=1e-5)
    with pytest.raises(ValueError, match="needs the events' times"):
        model.update(X)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_what_cannot_be_compared_is_refused():
    events = steady("2024-01-01", "2024-01-08")
    with pytest.raises(ValueError, match="must fall between the bins"):
        fitted(events, "t:day", "t:hour_of_day").score(events, end="2024-01-07 12:00")
    with pytest.raises(ValueError, match="zone UTC, and the model's in Asia/Tokyo"):
        fitted(events, "t:day", tz="Asia/Tokyo").score(
            ptf.from_events(events, ["a", "t:day"], "n", tz="UTC")
        )


@pytest.mark.filterwarnings("ignore::poissontf.PatternWarning")
def test_a_tables_numbers_are_labels_and_an_arrays_are_positions():
    model = ptf.fit(np.array([[100, 100], [1, 1]]), 1)
    scores = model.score(pd.DataFrame({"mode0": [1, 7], "mode1": 0})).query("observed > 0")
    assert scores.set_index("mode0").reason[7] == "unseen_label"
    assert scores.set_index("mode0").expected[1] == pytest.approx(1, rel=0.5)
    grown = model.update(np.outer([0, 0, 0, 1], [5, 5])).update(np.outer([0, 0, 1, 0], [7, 7]))
    np.testing.assert_allclose(grown.predict([[2, 0], [3, 0]]), [7, 5], rtol=1e-5)


def test_updates_keep_rates_under_outages_exposure_and_silence():
    events, later = steady("2024-01-01", "2024-01-11"), steady("2024-01-11", "2024-01-15")
    down = pd.DataFrame({"a": "x", "t": pd.date_range("2024-01-02", periods=8)})
    model = fitted(events, "t:day", unobserved=down).update(later)
    np.testing.assert_allclose(model.predict(pd.concat([events, later])), 240, rtol=2e-3)
    model = fitted(events, "t:day_of_week", exposure={1: [2, 2, 2, 1, 1, 1, 1]}).update(later)
    np.testing.assert_allclose(model.factors[1] * model.weights, 480, rtol=1e-5)
    model = fitted(events, "t:hour_of_day").update(later, end=MONDAY)
    assert model.score(steady(MONDAY, "2024-01-30")).expected.max() < 0.1  # Silent for two weeks.
    with pytest.raises(ValueError, match="already holds"):
        model.update(steady("2024-01-20", "2024-01-21"))


@pytest.mark.filterwarnings("ignore::poissontf.PatternWarning")
def test_new_labels_take_the_type_of_the_old():
    events = pd.DataFrame({"a": [7, 8], "b": "x"})
    model = ptf.fit(events, 1, modes=["a", "b"])
    updated = model.update(pd.DataFrame({"a": ["7", "9", "z"], "b": "x"}))
    assert updated.labels[0].tolist() == [7, 8, 9, "z"]
    with pytest.raises(ValueError, match="already holds"):
        model.update(events)


def expected_on(model, day):
    events = steady(day, pd.Timestamp(day) + pd.Timedelta("1D"))
    return model.score(events, by="t").expected.sum()


@pytest.mark.parametrize("time", ["t:day", "t:hour_of_day"])
def test_unrecorded_time_lowers_no_expectation(time):
    stray = pd.concat(
        [steady("2023-01-01", "2023-01-01 01:00"), steady("2024-01-01", "2024-01-29")]
    )
    assert expected_on(fitted(stray, time), MONDAY) == pytest.approx(480, rel=0.05)
    model, later = fitted(steady("2024-01-01", "2024-01-15"), time), steady(MONDAY, "2024-01-30")
    assert expected_on(model.update(later, start=MONDAY), "2024-01-30") == pytest.approx(480)
    with pytest.warns(ptf.DataWarning, match='as unrecorded.*start="2024-01-15'):
        assert expected_on(model.update(later), "2024-01-30") == pytest.approx(480)
    silent = model.update(later[:0], start="2024-01-15", end=MONDAY)
    assert expected_on(silent, MONDAY) < 10
    assert expected_on(silent.update(later), "2024-01-22") == pytest.approx(
        expected_on(model.update(later, start="2024-01-15"), "2024-01-22")
    )


@pytest.mark.parametrize("end", ["2024-01-08 00:30", "2024-01-08 12:00"])
def test_a_partial_day_stays_known_as_such(end):
    model = fitted(steady("2024-01-01", end), "t:day")
    assert expected_on(model, "2024-01-08") == pytest.approx(480, rel=0.01)
    updated = model.update(steady("2024-01-09", "2024-01-10"))
    assert expected_on(updated, "2024-01-15") == pytest.approx(480, rel=0.01)
    days = ptf.find_anomalies(steady("2024-01-01", end), 1, "t", modes=["a", "t:day"], count="n")
    assert days.set_index("t").expected["2024-01-01"] == pytest.approx(480, rel=0.05)


def test_two_half_days_foresee_a_whole_one():
    model = fitted(steady("2024-01-01 12:00", "2024-01-02 12:00"), "t:day")
    assert expected_on(model, "2024-01-03") == pytest.approx(480, rel=0.06)
    with pytest.raises(ValueError, match="begin inside the model's last bin"):
        fitted(steady("2024-01-01", "2024-01-02 12:00"), "t:day", "t:hour_of_day").score(
            steady("2024-01-02 12:00", "2024-01-03")
        )


def test_a_late_file_is_scored_against_a_forecast(recwarn):
    model = fitted(steady("2024-01-01", "2024-01-15"), "t:day")
    model = model.update(steady("2024-01-16", "2024-01-17"), start="2024-01-16")
    assert expected_on(model, "2024-01-15") == pytest.approx(480)
    assert not recwarn
    with pytest.raises(ValueError, match="2024-01-15 00:00:00, which went unrecorded"):
        model.update(steady("2024-01-15", "2024-01-16"))


@pytest.mark.parametrize("time", ["t:day", "t:hour_of_day"])
def test_a_day_without_events_can_be_added(time, tmp_path):
    events = steady("2024-01-01", "2024-01-08")
    model, day = fitted(events, time), {"start": "2024-01-09", "end": "2024-01-10"}
    model.update(events[:0], **day).save(tmp_path / "m.ptf")
    updated = ptf.load(tmp_path / "m.ptf")
    assert updated.info.converged
    np.testing.assert_allclose(updated.weights, model.weights)
    with pytest.raises(ValueError, match="already holds"):
        updated.update(events[:0], **day)
    updated = updated.update(steady("2024-01-10", "2024-01-11"))
    # The silent Tuesday counts, and the Monday before it, which nobody spoke of, does not.
    recorded = state_of(updated).training.recorded
    np.testing.assert_array_equal(recorded.reshape(10, -1).mean(axis=1), [1] * 7 + [0, 1, 1])
    assert expected_on(updated, "2024-01-15") == pytest.approx(480, rel=0.05)
    with pytest.raises(ValueError, match=r"no events to add.*start="):
        model.update(events[:0], start="2024-01-09 12:00", end="2024-01-10 00:30")


def test_years_as_plain_numbers_can_be_added_but_not_forecast(recwarn):
    events = mail(days=4).assign(year=lambda frame: 2019 + frame.time.dt.day, n=200)
    past, latest = events[events.year < 2023], events[events.year == 2023]
    model = ptf.fit(past, 2, modes=["who", "to", "year"], count="n")
    np.testing.assert_allclose(model.update(latest).predict(events), 200, rtol=1e-3)
    assert not recwarn
    for call in model.score, model.log_likelihood:
        with pytest.raises(ptf.InvalidDataError, match="'year:year'"):
            call(latest)


def test_predict_leaves_later_times_to_forecast(model):
    with pytest.raises(ValueError, match="For later times, a Poisson model has forecast"):
        model.predict(mail(MONDAY, 1))
    week = model.score(mail()[:0], by="time", start=MONDAY, end="2024-02-05")
    np.testing.assert_allclose(week.sort_values("time").expected, [160] * 5 + [16] * 2, rtol=0.06)
