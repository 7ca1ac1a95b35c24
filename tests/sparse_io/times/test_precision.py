"""A mode may ask no more of a column of times than its values tell."""

import datetime

import pandas as pd
import pytest

from sparse_io import InvalidDataError, from_events

DAYS = ["2024-03-04", "2024-03-05"]
FIRSTS = pd.date_range("2023-01-01", periods=12, freq="MS")


def count(values, unit, **options):
    return from_events(pd.DataFrame({"a": "x", "t": values}), ["a", f"t:{unit}"], **options)


@pytest.mark.parametrize(
    ("values", "options", "too_fine", "precision"),
    [
        (DAYS, {}, "hour_of_day hour 6h", "day"),
        (DAYS[:1], {}, "hour_of_day", "day"),
        (DAYS, {"tz": "Asia/Tokyo"}, "hour_of_day", "day"),
        (["13 March 2024", "14/03/2024"], {}, "hour_of_day", "day"),
        (pd.to_datetime(DAYS), {}, "hour_of_day minute", "day"),
        ([datetime.date(2024, 3, 4)], {}, "hour_of_day", "day"),
        ([20240304, 20240305], {"date_format": "%Y%m%d"}, "hour_of_day", "day"),
        ([45355, 45356], {"date_format": "excel"}, "hour_of_day", "day"),
        (["2024030410", "2024030411"], {"date_format": "%Y%m%d%H"}, "minute 15min", "hour"),
        (["2024-03", "Apr 2024"], {}, "day_of_week day week", "month"),
        (pd.period_range("2024-03", periods=2, freq="M"), {}, "day_of_week day", "month"),
        (FIRSTS, {}, "day_of_week week", "month"),
        (pd.period_range("2024-03", periods=2, freq="W"), {}, "day_of_week day", "week"),
        (pd.period_range("2024-03", periods=2, freq="Q"), {}, "month_of_year month", "quarter"),
        ([2021, 2022], {}, "day_of_week month_of_year quarter", "year"),
    ],
)
def test_a_finer_mode_is_refused_with_one_that_works(values, options, too_fine, precision):
    for unit in too_fine.split():
        with pytest.raises(InvalidDataError, match=f"'t:{unit}' is finer.*\"t:{precision}\""):
            count(values, unit, **options)
    assert count(values, precision, **options).values.sum() == len(values)


@pytest.mark.parametrize(
    ("values", "unit"),
    [
        ([*DAYS, "2024-03-05 09:00"], "hour_of_day"),
        (DAYS, "day_of_week"),
        (FIRSTS[:3], "day"),
        (["2024-03", "2024-04"], "month_of_year"),
    ],
)
def test_what_the_column_tells_is_counted(values, unit):
    assert count(values, unit).values.sum() == len(values)


@pytest.mark.parametrize(
    ("values", "pattern", "unit", "lacking"),
    [
        (["Mar 4"], "%b %d", "day_of_week", "year"),
        (["Mar 4"], "%b %d", "week", "year"),
        (["Dec 31", "Jan 1"], "%b %d", "day", "year"),
        (["10:20"], "%H:%M", "day", "date"),
        (["10:20"], "%H:%M", "day_of_week", "date"),
    ],
)
def test_a_mode_that_depends_on_what_the_pattern_lacks(values, pattern, unit, lacking):
    with pytest.raises(InvalidDataError, match=f"depends on the {lacking}"):
        count(values, unit, date_format=pattern)
