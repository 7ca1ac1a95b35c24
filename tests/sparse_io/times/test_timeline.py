"""Outlying times and long gaps."""

import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, from_events, read
from sparse_io._events.options import EventOptions
from sparse_io._survey import advice
from sparse_io._survey import columns as survey
from sparse_io._tables.frames import FrameTable

ONE_DAY = pd.date_range("2024-03-05 00:10", periods=100, freq="10min")
ONE_YEAR = pd.date_range("2001-01-01", "2001-12-31", freq="D")


def log(*parts):
    return pd.DataFrame({"a": "x", "t": [pd.Timestamp(time) for part in parts for time in part]})


@pytest.mark.parametrize(
    ("df", "grain", "message", "cure"),
    [
        (log(ONE_YEAR, ["1979-12-31"]), "week", "early as 1979-12-31,", {"start": "2001-01-01"}),
        (log(ONE_DAY, ["2025-03-05 09:30"]), "hour", "2025-03-05 09:30", {"end": "2024-03-06"}),
        (log(["2024-03-05"] * 50, ["2025-03-05"]), "day", "366 bins", {"end": "2024-03-06"}),
        (
            log(["1970-01-01"], ONE_DAY, ["2099-01-01"]),
            "day",
            "1970-01-01.*2099-01-01",
            {"start": "2024-03-05", "end": "2024-03-06"},
        ),
    ],
)
@pytest.mark.parametrize("tz", [None, "Asia/Tokyo"])
def test_outliers_give_one_warning_with_the_options_that_inspect_suggests(
    df, grain, message, cure, tz
):
    modes = ["a", f"t:{grain}", "t:day_of_week"]
    with pytest.warns(DataWarning, match=message) as notes:
        assert from_events(df, modes, tz=tz).values.sum() == len(df)
    (note,) = notes
    assert " and ".join(f'{name}="{day}"' for name, day in cure.items()) in str(note.message)
    with pytest.warns(DataWarning, match="Dropped 1 of"):
        assert from_events(df, modes, tz=tz, **cure).values.sum() == len(df) - len(cure)
    n_rows, columns = survey.survey_columns([FrameTable(df)], EventOptions(tz=tz))
    assert cure.items() <= advice.suggest_options(columns, n_rows).items()


@pytest.mark.parametrize(
    ("df", "mode", "options"),
    [
        (log(ONE_DAY, ONE_DAY + pd.Timedelta(days=900)), "t:day", {}),
        (log(ONE_YEAR, ["2002-06-01"]), "t:day", {}),
        (log(ONE_DAY, ["2024-04-01"]), "t:day", {}),
        (log(ONE_DAY, ["2025-03-05"]), "t:hour_of_day", {}),
        (log(["2020"] * 50, ["2021"] * 50, ["2027"]), "t:year", {}),
        (log(["2020"] * 50, ["2027"]), "t:year", {}),
        (log(ONE_YEAR, ["1979-12-31"]), "t:day", {"start": 1979}),
    ],
    ids=["two logs", "near", "short", "cycle", "yearly", "one year", "confirmed"],
)
def test_other_gaps_give_no_warning(df, mode, options):
    from_events(df, ["a", mode], **options)


def test_start_is_no_cure_for_a_second_column():
    df = log(ONE_YEAR, ["1979-12-31"]).assign(sent=ONE_DAY[0])
    with pytest.warns(DataWarning, match="'t' has 1 row.*correct or remove them"):
        from_events(df, ["sent:day", "t:day"])


def test_too_many_bins_are_only_an_error():
    with pytest.raises(InvalidDataError, match="max_bins"):
        from_events(log(ONE_YEAR, ["1979-12-31"]), ["a", "t:minute"])


def test_an_outlier_in_another_file(save):
    paths = [save(log(t).to_csv(), f"{k}.csv") for k, t in enumerate([ONE_DAY, ["2025-01-01"]])]
    with pytest.warns(DataWarning, match="1 row from as late as 2025-01-01"):
        read(paths, ["a", "t:day"])


@pytest.mark.parametrize("later", [["2024-09-01"], pd.date_range("2024-09-01", periods=20)])
def test_a_gap_is_recorded_from_and_to_local_midnight(later):
    X = from_events(log(ONE_DAY, later), ["a", "t:hour_of_day"], tz="Europe/Paris")
    assert X._schema.times[0].gaps == (("2024-03-06T00:00:00+01:00", "2024-09-01T00:00:00+02:00"),)


@pytest.mark.parametrize(("freq", "grain"), [("YS", "year"), ("MS", "month"), ("W-MON", "week")])
@pytest.mark.parametrize("thin", [0, -1])
@pytest.mark.parametrize("n_bins", [2, 13])
def test_a_thin_bin_next_to_the_others_leaves_no_gap(freq, grain, thin, n_bins):
    rows = [3000] * n_bins
    rows[thin] = 5
    times = pd.date_range("2013-01-01", periods=n_bins, freq=freq).repeat(rows)
    X = from_events(pd.DataFrame({"a": "x", "t": times}), ["a", f"t:{grain}"])
    assert X._schema.times[0].gaps == ()
