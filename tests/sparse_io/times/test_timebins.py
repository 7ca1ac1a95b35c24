import numpy as np
import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, from_events


def binned(times, unit, **options):
    X = from_events(pd.DataFrame({"a": 0, "t": times}), ["a", f"t:{unit}"], **options)
    return pd.Series(X.to_dense()[0], X.labels[1])


def scattered(days):
    seconds = np.random.default_rng(0).integers(-days * 43_200, days * 43_200, 300)
    return pd.to_datetime(seconds, unit="s")  # On both sides of 1970.


@pytest.mark.parametrize(
    ("grain", "rule", "days"),
    [
        ("30s", "30s", 1),
        ("minute", "min", 1),
        ("15min", "15min", 4),
        ("hour", "h", 20),
        ("6h", "6h", 90),
        ("day", "D", 400),
        ("week", "W-MON", 2000),
        ("month", "MS", 4000),
        ("quarter", "QS", 9000),
        ("year", "YS", 9000),
    ],
)
def test_grains_match_resample(grain, rule, days):
    times = scattered(days)
    expected = pd.Series(1, times).resample(rule, closed="left", label="left").sum()
    found = binned(times, grain)
    assert list(found.items()) == list(expected.items())
    assert found.index.name == "t"


@pytest.mark.parametrize(
    ("cycle", "labels", "phase"),
    [
        ("hour_of_day", list(range(24)), lambda t: t.hour),
        ("day_of_week", ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], lambda t: t.day_of_week),
        ("month_of_year", list(range(1, 13)), lambda t: t.month - 1),
    ],
)
@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_cycles_match_pandas(cycle, labels, phase, zone):
    times = scattered(200).tz_localize(zone)
    found = binned(times, cycle)
    assert (found.index.name, found.index.tolist()) == (f"t:{cycle}", labels)
    assert found.tolist() == np.bincount(phase(times), minlength=len(labels)).tolist()


def test_a_column_gives_a_grain_and_a_cycle(cells):
    X = from_events(pd.DataFrame({"t": ["2020-01-01 09:30"]}), ["t:day", "t:hour_of_day"])
    assert cells(X) == {(pd.Timestamp("2020-01-01"), 9): 1}


def test_the_ends_of_a_year_are_different_weeks():
    found = binned(["2013-01-02", "2013-12-31"], "week")
    assert found.tolist() == [1, *[0] * 51, 1]
    assert found.index[[0, -1]].tolist() == [pd.Timestamp("2012-12-31"), pd.Timestamp("2013-12-30")]


@pytest.mark.parametrize(
    ("zone", "change"),
    [
        ("America/New_York", "2013-03-10"),
        ("America/New_York", "2013-11-03"),
        ("America/Sao_Paulo", "2017-10-15"),  # Midnight is skipped.
        ("America/Havana", "2019-11-03"),  # Midnight comes twice.
        ("Australia/Lord_Howe", "2020-04-05"),  # By half an hour.
        ("Australia/Lord_Howe", "2020-10-04"),
    ],
)
@pytest.mark.parametrize("grain", ["15min", "hour", "6h", "day"])
def test_each_event_is_in_its_own_bin_across_a_clock_change(zone, change, grain):
    start = pd.Timestamp(change, tz="UTC") - pd.Timedelta(days=2)
    times = pd.date_range(start, periods=600, freq="10min").tz_convert(zone)
    found = binned(times, grain)
    holders = found.index.searchsorted(times, side="right") - 1
    assert found.tolist() == np.bincount(holders).tolist()
    assert (found > 0).all()
    if grain == "day":
        assert found.tolist() == pd.Series(times.date).value_counts().sort_index().tolist()


def test_a_repeated_hour_has_two_bins():
    times = ["2013-11-03 01:30-04:00", "2013-11-03 01:30-05:00"]
    assert binned(times, "hour", tz="America/New_York").tolist() == [1, 1]


@pytest.mark.parametrize(
    ("time", "start"),
    [
        ("2013-11-03 01:30", "2013-11-03 01:00-04:00"),
        ("2013-03-10 02:30", "2013-03-10 03:00-04:00"),
    ],
)
def test_unclear_local_times_are_kept_and_reported(time, start):
    with pytest.warns(DataWarning, match="In 2 rows.*repeats or skips"):
        found = binned([time, time], "hour", tz="America/New_York")
    assert found.to_dict() == {pd.Timestamp(start): 2}
    assert binned([time, time], "hour").tolist() == [2]


def test_tz_chooses_the_day():
    found = binned(pd.to_datetime(["2020-01-01 23:00Z"]), "day", tz="Asia/Tokyo")
    assert found.index.tolist() == [pd.Timestamp("2020-01-02", tz="Asia/Tokyo")]


def test_a_wrong_year_does_not_allocate_millions_of_bins():
    with pytest.raises(InvalidDataError, match=r"bins, from 1020-01-01.*limit.*coarser grain"):
        binned(["1020-01-01", "2020-01-01"], "minute")


def test_shared_times_need_one_zone():
    times = pd.to_datetime(["2020-01-01 12:00Z"])
    df = pd.DataFrame({"a": times, "b": times.tz_convert("Asia/Tokyo") + pd.Timedelta(days=2)})
    with pytest.raises(InvalidDataError, match=r"one time zone.*tz="):
        from_events(df, ["a:day", "b:day"], shared=["a", "b"])
    X = from_events(df, ["a:day", "b:day"], shared=["a", "b"], tz="UTC")
    assert (X.shape, X.coords.tolist()) == ((3, 3), [[0, 2]])
