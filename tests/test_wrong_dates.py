"""A wrong date, or a file of another day, is not taken for a silence."""

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

pytestmark = pytest.mark.filterwarnings("ignore:.*stretches its mode")

TODAY = pd.Timestamp("2024-01-29")  # A Monday.
TIMES = ["t:day", "t:hour", "t:hour_of_day", "t:day_of_week"]


def log(first, days=1, weekends=True):
    rng, size = np.random.default_rng(0), 1000 * days
    times = pd.Timestamp(first) + pd.to_timedelta(rng.integers(0, days * 1440, size), "min")
    events = pd.DataFrame({"a": rng.integers(0, 5, size), "t": times.as_unit("us")})
    return events if weekends else events[events.t.dt.day_of_week < 5]


def with_row(events, time):
    return pd.concat([events, events[:1].assign(t=pd.Timestamp(time))], ignore_index=True)


def fitted(time, **options):
    return ptf.fit(log("2024-01-01", 28, **options), 1, modes=["a", time])


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("days", [5, 30, 60, 3000])
def test_a_row_dated_ahead_is_refused_by_name(time, days):
    model, stray = fitted(time), TODAY + pd.Timedelta(days=days)
    events = with_row(log(TODAY), stray)
    for call in model.update, model.score, model.log_likelihood:
        with pytest.raises(
            ValueError, match=rf'1 row .first: .{stray}. at index 1000.*"2024-01-30"'
        ):
            call(events)
    with pytest.warns(ptf.DataWarning, match="Dropped 1 of"):
        assert model.update(events, end="2024-01-30").weights.sum() == pytest.approx(29_000)


def test_end_confirms_a_silence():
    model, events = fitted("t:day"), with_row(log(TODAY), "2024-02-28")
    assert model.update(events, end="2024-02-29").shape[1] == 59
    assert (model.score(events, by="t", end="2024-02-29").observed == 0).sum() == 29


def test_a_row_dated_long_before_is_refused():
    with pytest.raises(ValueError, match=r'before the rest.*1970.*start="2024-01-29"'):
        fitted("t:day").score(with_row(log(TODAY), "1970-01-01"))


@pytest.mark.parametrize("time", ["t:day", "t:hour"])
def test_a_file_names_the_line(tmp_path, time):
    (tmp_path / "new.csv").write_text(
        "a,t\n1,2024-01-29 10:00\n2,7024-01-29 10:00\n3,2024-01-29 11:00\n"
    )
    model = fitted(time)
    for call in model.score, model.update, model.transform:
        with pytest.raises(ValueError, match=r"'7024-01-29 10:00' at line 3 of .*new.csv"):
            call(tmp_path / "new.csv")


def test_a_tensor_is_refused_too():
    X = ptf.from_events(with_row(log(TODAY), "2024-02-28"), ["a", "t:day"])
    with pytest.raises(ValueError, match="2024-02-28"):
        fitted("t:day").update(X)


def test_a_row_of_the_next_bin_would_block_its_update():
    model, events = fitted("t:day"), with_row(log(TODAY), "2024-01-30 15:00")
    with pytest.raises(ValueError, match="2024-01-30 15:00"):
        model.update(events)
    assert model.score(events, by="t").sort_values("t").reason.iloc[-1] == "open_bin"
    assert model.update(with_row(log(TODAY), "2024-01-30 00:01")).shape[1] == 30


@pytest.mark.parametrize("events", [log("2024-02-28")[:1], log("2025-01-29")])
def test_a_whole_batch_of_wrong_dates_is_refused(events):
    with pytest.raises(ValueError, match="long after the model"):
        fitted("t:day").update(events)


@pytest.mark.parametrize("time", TIMES)
def test_usual_silences_and_outages_between_usual_days_pass(time):
    model = fitted(time, weekends=False)
    weeks = with_row(log(TODAY, 12, weekends=False), "2024-02-11 23:00")
    outage = weeks[weeks.t.dt.day != 31]
    assert model.update(outage).weights.sum() == pytest.approx(model.weights.sum() + len(outage))
    assert model.score(outage, by="t").reason[0] == "deficit"
    assert len(model.score(weeks[::3000]).query("observed > 0")) == 4


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    "events",
    [
        log("2024-01-28"),
        with_row(log("2024-01-28"), "2024-01-29 00:01"),
        ptf.from_events(log("2024-01-28"), ["a", "t:day"]),
    ],
)
def test_the_file_of_another_day_is_not_learnt_as_a_silent_one(events):
    with pytest.raises(ValueError, match=r"outside start and end .first: '2024-01-28"):
        fitted("t:day").update(events, start=TODAY, end="2024-01-30")


@pytest.mark.filterwarnings("ignore:Dropped")
def test_nor_are_rows_that_were_all_dropped():
    model = ptf.fit(log("2024-01-01", 28), 1, modes=["a", "t:day"], bad_dates="drop")
    with pytest.raises(ValueError, match="Every row was dropped"):
        model.update(log(TODAY).assign(t="soon"), start=TODAY, end="2024-01-30")
    assert model.update(log("2024-01-20", 20), start=TODAY, end="2024-01-30").shape[1] == 29


def test_a_model_of_a_tensor_file_records_skipped_bins_too(tmp_path):
    ptf.write(ptf.from_events(log("2024-01-01", 28), ["a", "t:day"]), tmp_path / "x.npz")
    model = ptf.fit(ptf.read(tmp_path / "x.npz"), 1)
    with pytest.warns(ptf.DataWarning, match="skip 2 bins"):
        updated = model.update(log("2024-01-31"))
    np.testing.assert_allclose(updated.forecast(end="2024-02-08", by="t").expected, 1000, rtol=0.1)
    assert model.update(log("2024-01-31"), start=TODAY).shape[1] == 31


@pytest.mark.parametrize("time", ["t:day", "t:hour_of_day"])
def test_a_row_dated_ahead_in_the_fit_lowers_no_forecast(time):
    model = ptf.fit(with_row(log("2024-01-01", 28), "2024-02-27"), 1, modes=["a", time])
    assert model.score(log(TODAY), by="t").expected.sum() == pytest.approx(1000, rel=0.05)


@pytest.mark.parametrize("time", ["2024-02-28 12:00", "7024-01-01 12:00"])
def test_start_does_not_vouch_for_a_lone_row(time):
    with pytest.raises(ValueError, match=time):
        fitted("t:day").update(pd.DataFrame({"a": [1], "t": [time]}), start=TODAY)


def test_neither_a_past_outage_nor_a_huge_count_excuses_a_stray():
    past = log("2023-12-01", 59).assign(n=1)
    model = ptf.fit(
        past[~past.t.between("2023-12-10", "2024-01-12")], 1, modes=["a", "t:day"], count="n"
    )
    for events in log(TODAY), log(TODAY)[:1]:
        events = with_row(events.assign(n=1), "2024-02-28")
        events.loc[events.index[-1], "n"] = 5000
        with pytest.raises(ValueError, match="2024-02-28"):
            model.update(events)


def test_a_weekday_is_told_from_a_weekend():
    model = fitted("t:day", weekends=False)
    with pytest.raises(ValueError, match="2024-01-31"):
        model.score(with_row(log(TODAY), "2024-01-31 12:00"))
    with pytest.raises(ValueError, match="outside start and end"), pytest.warns(ptf.DataWarning):
        model.update(with_row(log("2024-01-30"), TODAY), start=TODAY, end="2024-01-30")


@pytest.mark.parametrize("time", ["t:day", "t:hour"])
def test_weekday_updates_learn_the_weekends(time, recwarn):
    model = ptf.fit(log("2024-01-01", 5), 1, modes=["a", time])
    for day in pd.bdate_range("2024-01-08", "2024-01-26"):
        model = model.update(log(day))
    assert not recwarn
    assert model.score(log(TODAY)[:0], by="t", start="2024-01-27", end=TODAY).expected.sum() < 10


def test_quiet_holidays_are_no_strays():
    week = pd.concat([log(TODAY, 4), log("2024-02-03", 2)[:4]])
    assert fitted("t:day", weekends=False).update(week, start="2024-01-27").shape[1] == 35
