"""Dates with their times in another column, weeks, and files that spell their times differently."""

import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import DataWarning, InvalidDataError, from_events, read

MOMENTS = st.lists(
    st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2040, 1, 1)),
    min_size=1,
    max_size=8,
).map(lambda moments: pd.Series(pd.to_datetime(moments)).dt.floor("s"))
LOG = "date,time,client\n2024-03-04,00:00:01,a\n2024-03-04,09:10:00,a\n2024-03-05,09:20:00,b\n"


def bins_of(columns, mode, **options):
    """The bin of each row."""
    table = pd.DataFrame(columns)
    X = from_events(table.assign(row=range(len(table))), ["row", mode], **options)
    return X.labels[1][X.coords[:, 1]].tolist()


def spelt(pattern):
    return lambda moments: moments.dt.strftime(pattern)


@pytest.mark.parametrize(
    ("day", "clock", "date_format"),
    [
        (spelt("%Y-%m-%d"), spelt("%H:%M:%S"), None),
        (spelt("%m/%d/%Y"), spelt("%I:%M %p"), "monthfirst"),
        (spelt("%Y-%m-%d 00:00:00"), spelt("1899-12-30 %H:%M:%S"), None),
        (spelt("%d|%m|%Y"), spelt("%Hh%M"), "%d|%m|%Y %Hh%M"),
        (spelt("%d|%m|%Y"), spelt("%H:%M"), "%d|%m|%Y"),
        (lambda t: t.dt.date, lambda t: t.dt.time, None),
        (lambda t: t.dt.normalize(), lambda t: t - t.dt.normalize(), None),
        (spelt("%Y%m%d"), lambda t: 100 * t.dt.hour + t.dt.minute, {"d": "%Y%m%d", "t": "%H%M"}),
        (
            lambda t: (t - pd.Timestamp("1899-12-30")).dt.days,
            lambda t: (t - t.dt.normalize()) / pd.Timedelta(days=1),
            "excel",
        ),
    ],
)
@given(MOMENTS)
def test_a_date_and_a_time_in_two_columns(day, clock, date_format, moments):
    moments = pd.concat([moments, pd.Series([pd.Timestamp("2020-01-02 03:04")])])
    columns = {"d": day(moments).to_numpy(), "t": clock(moments).to_numpy()}
    found = bins_of(columns, "d+t:7h", date_format=date_format)
    assert found == moments.dt.floor("7h").tolist()


def test_a_file_with_dates_and_times(save, cells):
    path = save("A title\n" + LOG)
    with pytest.warns(DataWarning, match="above"):
        X = read(path, ["client", "date+time:hour"])
    assert [(client, str(time)) for client, time in cells(X)] == [
        ("a", "2024-03-04 00:00:00"),
        ("a", "2024-03-04 09:00:00"),
        ("b", "2024-03-05 09:00:00"),
    ]
    X = read(save(LOG), ["time:hour_of_day", "date:day"], start="2024-03-04")
    assert [(hour, day.day) for hour, day in cells(X)] == [(0, 4), (9, 4), (9, 5)]
    for mode in "date:hour_of_day", "time:day":
        with pytest.raises(InvalidDataError, match=r'join .*"date\+time:'):
            read(save(LOG), ["client", mode])


def test_times_of_day_as_numbers():
    with pytest.raises(InvalidDataError, match='date_format="%H%M"'):
        bins_of({"t": [10, 110, 930]}, "t:hour_of_day")
    assert bins_of({"t": [10, 110, 930]}, "t:hour_of_day", date_format="%H%M") == [0, 1, 9]


def test_dropping_is_no_cure_if_no_row_would_be_left():
    with pytest.raises(InvalidDataError, match=r"0\)\. If they are times, give their spelling"):
        bins_of({"t": ["10h30 4|3|2024"]}, "t:hour")


def test_a_column_with_a_plus_in_its_name_wins():
    columns = {"d": ["2020-01-01"], "t": ["10:00"], "d+t": ["2021-01-01 11:00"]}
    assert bins_of(columns, "d+t:hour") == [pd.Timestamp("2021-01-01 11:00")]


@pytest.mark.parametrize(
    ("day", "clock", "message"),
    [
        ("2024-03-04", "25:00", "not a date.*'2024-03-04 25:00'"),
        ("2024-03-04", "10", 'not a date.*date_format={"t": "%H%M"}'),
        ("2024-03-04 08:00", "10:00", "not a date"),
        ("2024-03-04", None, "is empty"),
        (None, "10:00", "is empty"),
    ],
)
def test_both_parts_must_be_right(day, clock, message):
    with pytest.raises(InvalidDataError, match=message):
        bins_of({"d": ["2024-03-05", day], "t": ["10:00", clock]}, "d+t:hour")


def test_each_column_has_its_format_and_the_cures_say_so():
    table = pd.DataFrame({"a": ["03/04/2020"], "b": ["03/04/2020"]})
    modes = ["a:day", "b:day"]
    with pytest.raises(InvalidDataError, match=r'date_format={"b": "monthfirst"}'):
        from_events(table, modes, date_format={"a": "dayfirst"})
    X = from_events(table, modes, date_format={"a": "dayfirst", "B": "monthfirst"})
    assert [labels[0].month for labels in X.labels] == [4, 3]
    with pytest.raises(InvalidDataError, match="date_format names 'c', which is not read as times"):
        from_events(table, modes, date_format={"c": "dayfirst"})


@pytest.mark.parametrize(
    ("pattern", "date_format"),
    [
        ("%G-W%V", None),
        ("%GW%V", None),
        ("%G-W%V-%u", None),
        ("%G%V", "%G%V"),
        ("%G/%V", "%Y/%V"),
        ("%Y-%W", "%Y-%W"),
    ],
)
@given(MOMENTS)
def test_weeks(pattern, date_format, moments):
    found = bins_of({"w": moments.dt.strftime(pattern)}, "w:week", date_format=date_format)
    assert found == moments.dt.to_period("W").dt.start_time.tolist()


@pytest.mark.parametrize(
    ("weeks", "mode", "options", "message"),
    [
        (["2020-W53", "2021-W53"], "w:week", {}, "not a date.*2021-W53"),
        (["2020-W00"], "w:week", {}, "not a date"),
        ([202153], "w:week", {"date_format": "%G%V"}, "not a date"),
        (["2020-W52", "2020-W53"], "w:day", {}, "tells only the week"),
        ([202052, 202053], "w:week", {}, 'date_format="%G%V"'),
        ([202001, 202002], "w:week", {}, 'date_format="%G%V"'),
    ],
)
def test_weeks_that_are_refused(weeks, mode, options, message):
    with pytest.raises(InvalidDataError, match=message):
        bins_of({"w": weeks}, mode, **options)


@pytest.mark.parametrize(
    "pattern", ["%d/%b/%Y:%H:%M:%S %z", "%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M:%S.%f0%z"]
)
@given(MOMENTS)
def test_offsets_in_fixed_layouts(pattern, moments):
    instants = moments.dt.tz_localize("UTC")
    text = instants.dt.tz_convert("America/St_Johns").dt.strftime(pattern)
    assert bins_of({"t": text}, "t:hour", tz="UTC") == instants.dt.floor("h").tolist()


@pytest.mark.parametrize("bad", ["31/Feb/2000:13:55:36 -0700", "10/Okt/2000:13:55:36 -0700"])
def test_a_bad_date_among_apaches(bad):
    with pytest.raises(InvalidDataError, match="not a date in 1 of 2"):
        bins_of({"t": ["10/Oct/2000:13:55:36 -0700", bad]}, "t:hour")


@pytest.mark.parametrize("step", [1, -1])
def test_seconds_since_1970_go_with_times_in_utc(save, cells, step):
    files = [save("u,t\na,1709546400\n", "a.csv"), save("u,t\na,2024-03-04T11:00:00Z\n", "b.csv")]
    X = read(files[::step], ["u", "t:hour"], date_format="epoch_s")
    assert list(cells(X)) == [("a", pd.Timestamp(f"2024-03-04 {h}:00Z")) for h in (10, 11)]


MAIL = "From a@x {opening}\nFrom: a@x\nTo: b@x\n{date}\nhi\n\n"


@pytest.mark.parametrize("date", ["", "Date: Wed, 6 3 24 7:2:13 -4\n", "Date: 03/04/2024\n"])
@pytest.mark.parametrize(
    "opening",
    [
        "Wed Mar  6 11:02:13 2024",
        "Wed Mar 06 12:02:13 +0100 2024",
        "Wed Mar  6 06:02 EST 2024",
        "Wed Mar  6 10:02:13 2024 -0100",
    ],
)
def test_mail_without_a_usable_date_takes_that_of_its_first_line(save, opening, date):
    dated = MAIL.format(opening=opening, date="Date: 6 Mar 2024 09:00 +0000\n")
    path = save(dated + MAIL.format(opening=opening, date=date), "all.mbox")
    with pytest.warns(DataWarning, match="For 1 message without a usable Date.*line 8"):
        X = read(path, ["sender", "date:hour"])
    assert X.labels[1][X.coords[:, 1]].hour.tolist() == [9, 11]


def test_a_stand_in_for_the_time_of_a_message_is_not_taken(save):
    path = save(MAIL.format(opening="Thu Jan  1 00:00:00 1970", date=""), "all.mbox")
    with pytest.raises(InvalidDataError, match="'date' is empty"):
        read(path, ["sender", "date:hour"])


@pytest.mark.parametrize(
    ("digits", "date_format", "grain", "start"),
    [
        ("2020", None, "year", "2020-01-01"),
        ("202004", "%Y%m", "month", "2020-04-01"),
        ("20200413", "%Y%m%d", "day", "2020-04-13"),
        ("202053", "%G%V", "week", "2020-12-28"),
    ],
)
def test_digits_that_were_saved_as_floats(digits, date_format, grain, start):
    spellings = [digits, f"{digits}.0", f"{digits},00"]
    bins = bins_of({"t": spellings}, f"t:{grain}", date_format=date_format)
    assert bins == [pd.Timestamp(start)] * 3
    with pytest.raises(InvalidDataError):
        bins_of({"t": [digits, f"{digits}.5"]}, f"t:{grain}", date_format=date_format)
