import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import DataWarning, InvalidDataError, from_events

MOMENT = pd.Timestamp("2020-04-13 15:04")


def times_of(values, grain="minute", **options):
    """The bin of each row that was kept."""
    df = pd.DataFrame({"row": range(len(values)), "t": values})
    X = from_events(df, ["row", f"t:{grain}"], **options)
    return X.labels[1][X.coords[:, 1]].tolist()


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y-%H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%a, %d %b %Y %H:%M:%S",
        "%B %d, %Y at %I:%M %p",
        "%d/%b/%Y:%H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%S",
    ],
)
@given(st.datetimes(datetime.datetime(1900, 1, 13), datetime.datetime(2100, 1, 1)))
def test_usual_formats(pattern, moment):
    moment = moment.replace(day=max(moment.day, 13))
    assert times_of([moment.strftime(pattern)]) == [moment.replace(second=0, microsecond=0)]


@pytest.mark.parametrize("value", [MOMENT.date(), MOMENT.to_period("D"), "13th April 2020"])
def test_days(value):
    assert times_of([value]) == [MOMENT.normalize()]


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("04Oct1909", "1909-10-04"),
        ("Sept. 3rd, 2020 12:05 a.m.", "2020-09-03 00:05"),
        ("3 May 2020 12:05PM", "2020-05-03 12:05"),
        ("2020/05/03 0:05 PM", "2020-05-03 12:05"),
        ("2020-04-13 24:00", "2020-04-14"),
        ("2016-12-31 23:59:60", "2016-12-31 23:59"),
        ("April 2020", "2020-04-01"),
    ],
)
def test_rarer_spellings(text, meant):
    assert times_of([text]) == [pd.Timestamp(meant)]


def test_the_order_of_day_and_month():
    with pytest.raises(InvalidDataError, match=r"ambiguous.*'03/04/2020'.*date_format=.dayfirst"):
        times_of(["03/04/2020"])
    assert times_of(["03/04/2020"], date_format="dayfirst")[0].month == 4
    assert times_of(["03/04/2020"], date_format="monthfirst")[0].month == 3
    assert times_of(["03/04/2020", "13/04/2020"], "day")[0].month == 4
    assert times_of(["03/04/2020", "04/13/2020"], "day")[0].month == 3


def test_both_orders_in_a_column_are_dropped_only_under_a_given_order():
    dates = ["03/04/2020", "13/04/2020", "14/04/2020", "04/15/2020"]
    with pytest.raises(InvalidDataError, match=r"mixes.*'04/15/2020'.*date_format=.dayfirst"):
        times_of(dates, "day", bad_dates="drop")
    with pytest.warns(DataWarning, match="Dropped 1 of 4"):
        found = times_of(dates, "day", bad_dates="drop", date_format="dayfirst")
    assert [time.day for time in found] == [3, 13, 14]


@pytest.mark.parametrize(
    "bad",
    [
        "07/32/1998",
        "2021-02-29",
        "2020-04-13 25:00",
        "1 Foo 2020",
        "2020-04-13 10:00+530",
        "2020-04-13 13:00 PM",
        "now",
        "9999-12-31",
        "",
        None,
    ],
)
def test_bad_dates(bad):
    values = [str(MOMENT), bad, bad]
    with pytest.raises(InvalidDataError, match=r'2 of 3 rows.*index 1.*bad_dates="drop"'):
        times_of(values)
    with pytest.warns(DataWarning, match="Dropped 2 of 3 rows"):
        assert times_of(values, bad_dates="drop") == [MOMENT]


@pytest.mark.parametrize(
    ("value", "date_format"),
    [
        (1586790240, "epoch_s"),
        ("1586790240.25", "epoch_s"),
        (1586790240 * 10**3, "epoch_ms"),
        (1586790240 * 10**6, "epoch_us"),
        (1586790240 * 10**9, "epoch_ns"),
        (202004131504, "%Y%m%d%H%M"),
    ],
)
def test_numbers_are_guessed_with_a_warning(value, date_format):
    assert times_of([value], date_format=date_format) == [MOMENT]
    with pytest.warns(DataWarning, match=f'date_format="{date_format}"'):
        assert times_of([value]) == [MOMENT]


@pytest.mark.parametrize("odd", [1586790240, 0])
def test_a_number_in_another_unit_is_not_read_as_1970(odd):
    values = [1586790240_000, 1586790241_000, 1586790242_000, odd]
    with pytest.raises(InvalidDataError, match=r"not a date in 1 of 4 rows.*epoch_ms"):
        times_of(values, "year")
    assert times_of(values, "year", date_format="epoch_ms")[-1].year == 1970


def test_formats_that_must_be_given():
    assert times_of([43934.627777777], date_format="excel") == [MOMENT]
    assert times_of(["15h04 13|04|2020"], date_format="%Hh%M %d|%m|%Y") == [MOMENT]
    assert times_of([0], date_format="epoch_s", tz="Asia/Tokyo")[0].hour == 9


def test_offsets_and_short_years_are_reported():
    with pytest.warns(DataWarning, match="In 1 row.*offset, binned in UTC.*tz="):
        assert times_of(["2020-04-13T20:34+05:30"]) == [MOMENT.tz_localize("UTC")]
    with pytest.warns(DataWarning, match="two-digit year"):
        assert times_of(["13/04/20 15:04"]) == [MOMENT]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([43934], {}, 'numbers such as 43934, not dates.*date_format="excel"'),
        (["2020111"], {"date_format": "%Y%m%d"}, "not a date.*'2020111'"),
        (["today"], {"date_format": "%d %m %Y"}, "not a date.*change date_format"),
        (["2020-01-01", "2020-01-01T10:00Z"], {}, "mixes times.*tz="),
        (["2020-01-01"], {"date_format": "dd/mm"}, "date_format cannot be.*strptime"),
        (["2020-01-01"], {"date_format": "%Q"}, "date_format cannot be"),
        (["2020-01-01"], {"tz": "Europe/Pariss"}, "not a time zone.*'Europe/Paris'"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(InvalidDataError, match=message):
        times_of(values, **options)


@pytest.mark.parametrize("text", ["Jan  5 10:20:30", "5 Jan 10:20:30", "Jan 25 23:05:00"])
def test_an_hour_is_not_taken_for_a_year(text):
    with pytest.raises(InvalidDataError, match="is not a date"):
        times_of([text])


def test_a_pattern_without_a_year_is_noted():
    with pytest.warns(DataWarning, match="In 1 row.*without a year, labelled as in 1900"):
        found = times_of(["Jan 5 10:20:30"], date_format="%b %d %H:%M:%S")
    assert found == [pd.Timestamp("1900-01-05 10:20")]
    assert times_of(["10:20"], "hour_of_day", date_format="%H:%M") == [10]


@pytest.mark.parametrize("date_format", ["%d.%m.%Y", "epoch_s"])
def test_calendar_dates_ignore_the_format_meant_for_another_column(date_format):
    assert times_of([MOMENT.date()], "day", date_format=date_format) == [MOMENT.normalize()]


@pytest.mark.parametrize(
    "text",
    [
        "Mon, 13 Apr 2020 00:30:00 -0700 (PDT)",
        "2020-04-13 07:30:00 +0000 UTC",
        "2020-04-13T09:30:00+02:00[Europe/Paris]",
        "Mon Apr 13 2020 09:30:00 GMT+0200 (Central European Summer Time)",
        "2020-04-13 09:30 GMT+2",
    ],
)
def test_offsets_as_other_languages_print_them(text):
    X = from_events(pd.DataFrame({"a": [1], "t": [text]}), ["a", "t:minute"], tz="UTC")
    assert X.labels[1][0] == pd.Timestamp("2020-04-13 07:30Z")


@pytest.mark.parametrize("kind", [int, float, str])
def test_years_need_no_format_under_their_own_grain(kind):
    years = list(map(kind, [2021, 2022, 2024]))
    assert [time.year for time in times_of(years, "year", start=2020)] == [2021, 2022, 2024]


def test_start_and_end_may_be_years():
    with pytest.warns(DataWarning, match="Dropped 1 of 3") as notes:
        assert times_of([2021, 2022, 2023], "year", start=2022, end=2023) == [pd.Timestamp("2022")]
    assert len(notes) == 2


@pytest.mark.parametrize("start", [22, 20220101, True, 2022.5])
def test_other_numbers_are_no_start(start):
    with pytest.raises(InvalidDataError, match="start must be a time written year first"):
        times_of([2022], "year", start=start)


@pytest.mark.parametrize(
    "number",
    [133_540_200_000_000_000, 638_451_432_000_000_000, 731_239_200, 240_304_100_000, 2_403_041_000],
    ids=["Windows", ".NET", "Apple", "yymmddhhmmss", "yymmddhhmm"],
)
def test_other_counts_of_time_are_not_guessed_to_start_in_1970(number):
    with pytest.raises(InvalidDataError, match=r"not dates.*date_format="):
        times_of([number])


def test_a_short_year_that_may_come_first_is_not_guessed():
    dates = ["24-03-04", "24-03-05", "24-03-16"]
    with pytest.raises(InvalidDataError, match=r"year may come first or last.*%y-%m-%d"):
        times_of(dates, "day")
    assert times_of(dates, "day", date_format="%y-%m-%d")[0] == pd.Timestamp("2024-03-04")


@pytest.mark.parametrize(("digits", "year"), [("49", 2049), ("50", 1950), ("60", 1960)])
def test_the_century_of_a_short_year(digits, year):
    with pytest.warns(DataWarning, match="1950 to 2049"):
        assert times_of([f"13/04/{digits}"], "year")[0].year == year


def test_a_time_beyond_any_calendar_is_a_bad_date():
    for unit, far in ("s", 2**62), ("ms", 10**15):
        times = pd.DatetimeIndex(np.array([0, far], f"datetime64[{unit}]")).tz_localize("UTC")
        with pytest.raises(InvalidDataError, match="not a date in 1 of 2"):
            times_of(times, "year")
