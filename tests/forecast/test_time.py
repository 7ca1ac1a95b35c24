"""Time as it is: bins of other lengths, partial, open and closed ones, and late events."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import poissontf as ptf

FLIGHTS = ptf.datasets.departures()


def steady(start, end, freq="h", tz=None):
    times = pd.date_range(start, end, freq=freq, tz=tz, inclusive="left")
    return pd.DataFrame({"a": "x", "t": times, "n": 100})


def fit(events, *times, rank=1, **options):
    return ptf.fit(events, rank, modes=["a", *times], count="n", **options)


def totals(model, start, end, **options):
    return model.forecast(start, end, by="t", **options).expected.tolist()


@pytest.fixture(scope="module")
def daily():
    return fit(steady("2024-01-01", "2024-01-29"), "t:day")


@pytest.mark.parametrize("first", ["2020-01-01", "2022-10-15"])
def test_a_month_expects_by_its_days(first):
    model = fit(steady(first, "2023-01-01", "D"), "t:month")
    days = pd.date_range("2023-01", "2024-03", freq="MS").days_in_month
    np.testing.assert_allclose(totals(model, "2023-01", "2024-04"), 100 * days)


def test_a_row_for_each_month_knows_no_days():
    model = fit(steady("2022-01-01", "2023-01-01", "MS"), "t:month")
    np.testing.assert_allclose(totals(model, "2023-01", "2023-04"), 100)


@pytest.mark.parametrize(("freq", "wanted"), [("h", [2300, 2500]), ("D", [100, 100])])
def test_a_day_expects_by_its_hours_unless_the_log_has_only_dates(freq, wanted):
    model = fit(
        steady("2024-03-01", "2024-03-29", freq, "Europe/Paris"), "t:day", tz="Europe/Paris"
    )
    found = [model.forecast(day, by="t").expected[0] for day in ("2024-03-31", "2024-10-27")]
    assert found == pytest.approx(wanted)


@pytest.mark.parametrize("as_tensor", [False, True])
@pytest.mark.parametrize("rank", [1, 10])
@pytest.mark.parametrize(
    ("modes", "wanted"),
    [
        (["a", "t:hour_of_day", "t:day_of_week"], 100),
        (["t:hour_of_day", "t:day_of_week"], 100),
        (["a", "t:day_of_week"], 2400),
    ],
)
def test_partial_periods_count_for_the_time_that_they_cover(modes, wanted, rank, as_tensor):
    events = steady("2024-01-01 12:00", "2024-01-09 12:00")
    if as_tensor:
        model = ptf.fit(ptf.from_events(events, modes, "n"), rank)
    else:
        model = ptf.fit(events, rank, modes=modes, count="n")
    np.testing.assert_allclose(totals(model, "2024-01-10", "2024-01-17"), wanted, rtol=1e-3)
    scores = model.score(steady("2024-01-10", "2024-01-17"))
    np.testing.assert_allclose(scores.expected, wanted, rtol=0.01)


@pytest.mark.parametrize("dispersion", [None, 1])
def test_a_log_that_ends_at_noon_has_an_open_bin(daily, dispersion):
    events = steady("2024-01-29", "2024-01-30 12:00")
    last = daily.score(events, dispersion=dispersion).sort_values("t").iloc[-1]
    assert (last.reason, last.expected, last.log_p > -1) == ("open_bin", pytest.approx(1200), True)
    ended = daily.score(events, end="2024-01-31", dispersion=dispersion).iloc[0]
    assert (ended.reason, ended.log_p < -10) == ("deficit", True)


def test_too_much_for_a_whole_bin_is_an_excess_in_an_open_one(daily):
    morning = steady("2024-01-29", "2024-01-29 12:00")
    model = fit(
        pd.concat([steady("2024-01-01", "2024-01-29").assign(a=a) for a in "vwxyz"]), "t:day"
    )
    scores = model.score(pd.concat([morning.assign(n=250), *(morning.assign(a=a) for a in "vwyz")]))
    assert scores.reason.tolist() == ["excess", *["open_bin"] * 4]


def test_a_log_that_always_ends_early_in_its_bins_is_not_open():
    model = fit(steady("2024-01-01 10:00", "2024-01-29", "D"), "t:day")
    assert (
        model.score(steady("2024-01-29 10:00", "2024-01-30", "D").assign(n=30)).reason[0]
        == "deficit"
    )


@pytest.mark.parametrize("closed", [USFederalHolidayCalendar(), ["2024-02-19"], "2024-02-19"])
def test_closed_days_expect_nothing(daily, closed):
    assert totals(daily, "2024-02-18", "2024-02-21", closed=closed) == pytest.approx(
        [2400, 0, 2400]
    )
    weekly = fit(steady("2024-01-01", "2024-01-29"), "t:week")
    assert totals(weekly, "2024-02-19", "2024-02-26", closed=closed) == pytest.approx([6 * 2400])
    scores = daily.score(steady("2024-02-18", "2024-02-19 02:00"), end="2024-02-20", closed=closed)
    assert (scores.sort_values("t").reason.iloc[-1], scores.log_p.min() > -1) == ("closed", True)


@pytest.mark.parametrize("time", ["t:day", "t:hour_of_day"])
def test_closed_days_are_not_learnt(time):
    model = fit(steady("2024-01-01", "2024-01-29"), time)
    days = pd.date_range("2024-01-30", "2024-02-09")
    updated = model.update(steady("2024-01-29", "2024-01-30"), end="2024-02-10", closed=days)
    assert sum(totals(updated, "2024-02-10", "2024-02-11")) == pytest.approx(2400)


def test_exposure_is_relative_to_a_usual_bin_or_in_the_fits_unit(daily):
    assert totals(daily, "2024-01-29", "2024-01-31", exposure={"t": [0.5, 2]}) == pytest.approx(
        [1200, 4800]
    )
    staffed = fit(steady("2024-01-01", "2024-01-29"), "t:day", exposure={"t": np.full(28, 10.0)})
    by_label = {"t": pd.Series({"2024-01-30": 20, "2024-01-29": 5})}
    assert totals(staffed, "2024-01-29", "2024-01-31", exposure=by_label) == pytest.approx(
        [1200, 4800]
    )
    double = steady("2024-01-29", "2024-02-12").assign(n=200)
    for model, amount in (daily, 2), (staffed, 20):
        exposure = {"t": np.full(14, amount)}
        np.testing.assert_allclose(model.score(double, exposure=exposure).expected, 4800)
        updated = model.update(double, exposure=exposure)
        assert totals(updated, "2024-02-12", "2024-02-13") == pytest.approx([2400])
        assert updated.predict(double[:1]) == pytest.approx([4800], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": {"a": [1]}}, "that of the new bins and no other"),
        ({"exposure": {"t": [1, 2]}}, "one value for each"),
        ({"exposure": {"t": [-1]}}, "must be 0, or"),
        ({"closed": ["1/2/2024"]}, "closed must be a time written year first"),
        ({"closed": ["2024-01-29 12:00"]}, "whole days"),
    ],
)
def test_bad_sizes(daily, options, message):
    with pytest.raises(ValueError, match=message):
        daily.forecast(**options)


LATER = FLIGHTS[FLIGHTS.sched_dep.between("2013-02-01", "2013-02-06")]
LATE = {
    "scattered rows": np.random.default_rng(0).random(len(LATER)) < 0.3,
    "a missed day": LATER.sched_dep.dt.day == 3,
    "the rest of the last day": LATER.sched_dep >= "2013-02-05 12:00",
    "the last half and a day": LATER.sched_dep >= "2013-02-04 12:00",
}


@pytest.mark.filterwarnings("ignore::poissontf.PatternWarning")
@pytest.mark.parametrize("part", LATE)
@pytest.mark.parametrize("time", ["sched_dep:day", "sched_dep:day_of_week"])
def test_late_events_give_the_forecast_of_punctual_ones(time, part):
    model = ptf.fit(FLIGHTS[FLIGHTS.sched_dep < "2013-02-01"], 4, modes=["carrier", "dest", time])
    punctual, first = model.update(LATER), model.update(LATER[~LATE[part]])
    with pytest.raises(ValueError, match="late=True"):
        first.update(LATER[LATE[part]])
    late = first.update(LATER[LATE[part]], late=True)
    options = {"end": "2013-02-09", "cells": LATER[["carrier", "dest"]].drop_duplicates()}
    pd.testing.assert_frame_equal(
        late.forecast(**options), punctual.forecast(**options), rtol=0.02, atol=0.02
    )
    np.testing.assert_allclose(late.weights.sum(), punctual.weights.sum())


def test_skipped_bins_that_are_usually_empty_are_taken_as_such(recwarn):
    office = steady("2024-01-01", "2024-01-20").query("9 <= t.dt.hour < 17")
    model = fit(office[office.t < "2024-01-03"], "t:hour")
    for _, day in office[office.t >= "2024-01-03"].groupby(office.t.dt.day):
        model = model.update(day)
    assert totals(model, "2024-01-20 08:00", "2024-01-20 10:00") == pytest.approx([0, 100], abs=1)
    assert not recwarn


@pytest.mark.parametrize("day", [1, 15, 28])
def test_a_noisy_row_for_each_month_knows_no_days_either(day):
    events = steady("2021-01-01", "2023-01-01", "MS")
    noise = np.random.default_rng(0).poisson(20_000, 24)
    model = fit(events.assign(t=events.t + pd.Timedelta(days=day - 1), n=noise), "t:month")
    np.testing.assert_allclose(totals(model, "2023-01", "2023-04"), 20_000, rtol=0.015)
    row = pd.DataFrame({"a": ["x"], "t": pd.Timestamp(2023, 1, day), "n": 10_000})
    assert model.score(row).reason[0] == "deficit"


@pytest.mark.parametrize(
    ("time", "end", "days"), [("t:week", "2024-02-06", 7), ("t:month", "2024-06-02", 31)]
)
def test_dates_from_one_first_day_to_another_end_in_a_partial_bin(time, end, days):
    model = fit(steady("2024-01-01", end, "D"), time)
    coming = model.forecast(by="t").iloc[0]
    assert coming.expected == pytest.approx(100 * days)
    assert model.score(steady(coming.t, coming.t + pd.Timedelta("1D"), "D")).reason[0] == "open_bin"


def test_a_busy_night_is_no_deficit_of_its_day(daily):
    assert (
        daily.score(steady("2024-01-29", "2024-01-29 03:00").assign(n=500)).reason[0] == "open_bin"
    )


def test_a_closed_day_hides_nothing_in_a_sum_over_days():
    both = pd.concat([steady("2024-01-01", "2024-01-31").assign(a=a) for a in "xy"])
    model, day = fit(both[both.t < "2024-01-29"], "t:day"), both[both.t.dt.day == 29]
    day = day.assign(n=np.where(day.a == "x", 190, 100))
    options = {"end": "2024-01-31", "closed": "2024-01-30"}
    first = model.score(day, by="a", **options).iloc[0]
    assert (first.a, first.reason, first.log_p < -5) == ("x", "excess", True)
    assert model.log_likelihood(day[:1], closed="2024-01-29") > -2000


def test_a_days_events_have_its_weekday():
    model = fit(steady("2024-01-01", "2024-01-11"), "t:day", "t:day_of_week")
    cells = model.forecast(end="2024-01-13", by="t:day_of_week").query("expected > 0")
    assert cells["t:day_of_week"].tolist() == ["Thu", "Fri"]
    np.testing.assert_allclose(cells.expected, 2400, rtol=0.01)


@pytest.mark.filterwarnings("error")
def test_the_last_bin_may_be_unobserved():
    outage = pd.DataFrame({"t": ["2024-01-28"]})
    model = fit(steady("2024-01-01", "2024-01-29"), "t:day", unobserved=outage)
    assert model.forecast().expected[0] == pytest.approx(2400, rel=0.01)


def test_a_lone_partial_month_foresees_a_whole_one_but_a_lone_working_day_is_whole():
    assert totals(
        fit(steady("2024-01-01", "2024-01-11", "D"), "t:month"), None, None
    ) == pytest.approx([2900])
    assert totals(
        fit(steady("2024-01-01 09:00", "2024-01-01 17:00"), "t:day"), None, None
    ) == pytest.approx([800])


def test_unrecorded_and_closed_bins_are_no_deficits_of_the_models_own_events(daily):
    days = pd.concat([steady("2024-01-30", "2024-01-31"), steady("2024-02-01", "2024-02-02")])
    model = daily.update(days, start="2024-01-30", closed="2024-01-31")
    scores = model.score(pd.concat([steady("2024-01-25", "2024-01-29"), days]), by="t")
    assert (len(scores), scores.log_p.min() > -1) == (6, True)
