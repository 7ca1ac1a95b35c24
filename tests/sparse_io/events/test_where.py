"""`where`, against pandas on typed columns."""

import io
import ipaddress
import operator

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import (
    DataWarning,
    EventOptions,
    FileOptions,
    InvalidDataError,
    ModeSpec,
    RowReader,
    from_events,
    open_input,
    read,
)

SIGNS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
PROTOCOLS = ["tcp", "udp", "it's", "007", "7"]
SIZES = [-1.5, 0, 0.1, 80, 1e6]
ADDRESSES = ["10.0.0.1", "10.200.0.9", "192.0.2.7", "2001:db8::1", "fe80::2"]
NETWORKS = ["10.0.0.0/8", "10.0.0.0/9", "0.0.0.0/0", "2001:db8::/32", "192.0.2.7/32"]
TIMES = ["2024-03-04 00:00", "2024-03-04 10:30", "2024-03-15 00:00"]


def _flows(n=60):
    rng = np.random.default_rng(0)

    def column(values):
        return pd.Series(rng.choice(values, n)).mask(rng.random(n) < 0.15)

    columns = {
        "row": range(n),
        "all": "x",
        "ip proto": column(PROTOCOLS),
        "sc-bytes": column(SIZES),
        "id.orig_h": column(ADDRESSES),
        "seen": pd.to_datetime(column(TIMES)),
        "ok": rng.random(n) < 0.5,
    }
    return pd.DataFrame(columns)


FLOWS = _flows()


def literal(text):
    return "'" + text.replace("'", "''") + "'"


def in_networks(networks):
    def is_inside(text):
        return any(ipaddress.ip_address(text) in ipaddress.ip_network(each) for each in networks)

    return FLOWS["id.orig_h"].map(is_inside, na_action="ignore").eq(True)


def compared(name, signs, values, spell=str):
    return st.builds(
        lambda sign, value: (f"{name} {sign} {spell(value)}", SIGNS[sign](FLOWS[name], value)),
        st.sampled_from(list(signs)),
        st.sampled_from(values),
    )


def listed(name, values, spell, test):
    return st.builds(
        lambda is_in, chosen: (
            f"`{name}` {'in' if is_in else 'not in'} [{', '.join(map(spell, chosen))}]",
            test(chosen) == is_in,
        ),
        st.booleans(),
        st.lists(st.sampled_from(values), min_size=1, max_size=3),
    )


CONDITIONS = st.recursive(
    compared("ip proto", ["==", "!="], PROTOCOLS, literal)
    | compared("sc-bytes", SIGNS, SIZES)
    | compared("seen", SIGNS, TIMES)
    | compared("ok", ["==", "!="], [True, False])
    | listed("ip proto", PROTOCOLS, literal, FLOWS["ip proto"].isin)
    | listed("sc-bytes", SIZES, str, FLOWS["sc-bytes"].isin)
    | listed("id.orig_h", NETWORKS, str, in_networks)
    | st.sampled_from(list(FLOWS)).map(lambda name: (f"{name} is empty", FLOWS[name].isna())),
    lambda parts: (
        parts.map(lambda a: (f"not ({a[0]})", ~a[1]))
        | st.builds(lambda a, b: (f"({a[0]}) and ({b[0]})", a[1] & b[1]), parts, parts)
        | st.builds(lambda a, b: (f"{a[0]} or {b[0]}", a[1] | b[1]), parts, parts)
    ),
    max_leaves=5,
)


def as_file(write, **options):
    file = io.BytesIO()
    write(file, index=False, **options)
    return lambda *args, **more: read(io.BytesIO(file.getvalue()), *args, **more)


SOURCES = {
    "frame": lambda *args, **more: from_events(FLOWS, *args, **more),
    "categories": lambda *args, **more: from_events(
        FLOWS.astype({"ip proto": "category", "sc-bytes": "float32"}), *args, **more
    ),
    "csv": as_file(FLOWS.to_csv),
    "european": as_file(FLOWS.to_csv, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "parquet": as_file(FLOWS.to_parquet),
}


@pytest.mark.parametrize("source", SOURCES)
@given(CONDITIONS)
def test_the_rows_are_those_that_pandas_keeps(source, condition):
    text, is_kept = condition
    if is_kept.any():
        X = SOURCES[source](["row", "all"], where=text)
        assert X.labels[0].tolist() == FLOWS["row"][is_kept].tolist()
    else:
        with pytest.raises(InvalidDataError, match="none of 60 rows meets the condition"):
            SOURCES[source](["row", "all"], where=text)


def kept(where, values, **options):
    table = pd.DataFrame({"row": range(len(values)), "all": "x", "v": values})
    return from_events(table, ["row", "all"], where=where, **options).labels[0].tolist()


@pytest.mark.parametrize(
    ("where", "values", "rows"),
    [
        ("v = tcp", ["tcp", "udp", " tcp"], [0, 2]),
        ("V <> \u201ctcp\u201d", ["tcp", "udp"], [1]),
        ("v == 'a' || v == 'b' && v == 'c'", ["a", "b"], [0]),
        ("NOT v == 1 AND v < 3", [1, 2, 3], [1]),
        ("v in (80,)", ["080", "80.0", "http"], [0, 1]),
        ("v == '80'", ["080", "80.0", "80"], [1, 2]),
        ("v == ''", ["", "a", None], [0, 2]),
        ("v is not null", ["", "null"], [1]),
        ("v > '5'", ["10", "4", "-", "NA", "inf"], [0, 4]),
        ("v == 9007199254740993", ["9007199254740992", "9007199254740993"], [1]),
        ("v < 9007199254740993", [2**53, 2**53 + 1], [0]),
        ("v == true", ["T", "F", "TRUE"], [0, 2]),
        (r"v == 'CORP\ann'", [r"CORP\ann", "bo"], [0]),
        ("v == 2001:db8::1", ["2001:DB8:0::1", "host"], [0]),
        ("v in '10.1.2.3/8'", ["010.0.0.1", "::ffff:10.0.0.1", "11.0.0.1", "-"], [0, 1]),
        ("v in [10.0.0.0/8, localhost]", ["localhost", "10.0.0.1", "::1"], [0, 1]),
        ("v in 10.0.0.0/8", [["1.1.1.1", "10.0.0.1"], ["1.1.1.1"], []], [0]),
        ("v >= 09:00 and v < 17:00", ["08:59:59", "9:00 AM", "17:00"], [1]),
        ("v >= 09:00", ["2024-03-04 08:00", "2024-03-03 10:00"], [1]),
        ("v >= 2024-03", ["2024-02-29", "2024-03-01"], [1]),
        ("v < 2024-03-04T10:00+01:00", ["2024-03-04T08:59Z", "2024-03-04T09:00Z"], [0]),
        ("v != `row`", ["0", "7", None], [1, 2]),
    ],
)
def test_spellings(where, values, rows):
    assert kept(where, values) == rows


def test_another_case_is_another_label_with_a_warning():
    with pytest.warns(DataWarning, match="holds 'TCP', which differs .* only in case"):
        assert kept("v == tcp", ["tcp", "TCP"]) == [0]
    assert kept("v in [tcp, TCP]", ["tcp", "TCP"]) == [0, 1]


def test_a_label_that_looks_like_a_date_needs_no_format():
    assert kept("v != '2024-03-04'", ["2024-03-04", "old"], date_format="%d.%m.%Y") == [1]


def test_a_time_is_local_to_the_zone():
    times = ["2024-03-03T14:00Z", "2024-03-03T16:00Z"]
    assert kept("v >= 2024-03-04", times, tz="Asia/Tokyo") == [1]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("", "needs a column at character 1, but ends"),
        ("v", "needs ==, !=.* after 'v'"),
        ("v == ", "needs a value at character 6"),
        ("v == 'a", "never closed"),
        ("v == New York", "has 'York'.*needs quotes"),
        ("(v == 1", r"or '\)'"),
        ("v in []", "needs a value"),
        ("v in abc", "a network, or a list"),
        ("v in 10.0.0.0/33", "no network"),
        ("v > abc", "needs a number, a time"),
        ("1 < v < 3", "column comes first"),
        ("v > 2024-13-01", "no date"),
        ("v != 10.0.0.*", "no wildcards"),
        ("v != None", "is not empty"),
        ("v != row", "text or the column"),
        ("vv == 1", "no column 'vv'.*Did you mean 'v'"),
        ("v == 'c'", "none of 2 rows.*such as 'a', 'b'"),
        ("v > 1", "not a number for the condition in 2 of 2 rows.*'a' at index 0"),
        ("v not in 10.0.0.0/8", "not an IP address"),
        ("v > 2024-01-01", "not a date"),
        ("(" * 5000, "nest"),
        ("__import__('os').getcwd() == 1", "backticks"),
        (len, "must be text"),
    ],
)
def test_refusals(where, message):
    with pytest.raises(InvalidDataError, match=message):
        kept(where, ["a", "b"])


def test_the_cures_for_a_cell_that_cannot_be_compared():
    assert kept("v > 1 and v != 'many'", ["2", "many"]) == [0]
    with pytest.warns(DataWarning, match="Dropped 1 of 2 rows"):
        assert kept("not v < 1", ["2", "many"], missing="drop") == [0]


def test_rows_that_are_left_out_may_hold_anything(save):
    rows = ["eu,a,13/04/2020,1", "us,,04/14/2020,-1", "us,b,never,lots", "us,c,2020-01-01T10:00Z,"]
    path = save("\n".join(["site,u,t,n", *rows]))
    for where in "site == eu", "t >= 2020-01-01 and site == eu":
        X = read(path, ["u", "t:day"], "n", where=where)
        assert (X.labels[0].tolist(), X.labels[1].tolist()) == (["a"], [pd.Timestamp("2020-04-13")])
    with pytest.raises(InvalidDataError, match=r"'u' is empty in 1 of 1 row .*line 3"):
        read(path, ["site", "u"], "n", where="n == -1")


def test_rows_that_are_left_out_still_show_the_formats(save):
    path = save("u;t;n\na;03/04/2020;1,000\nb;13/04/2020;0,5\n")
    X = read(path, ["u", "t:day"], "n", where="u == a")
    assert (X.labels[1][0].month, X.values.tolist()) == (4, [1])


def test_a_condition_on_a_split_column_is_about_each_label(cells):
    table = pa.table({"by": ["ann;bo", "bo", "['x']"], "year": [1, 2, 3]})
    X = from_events(table[:2], ["by", "year"], split="by", where="by != bo")
    assert cells(X) == {("ann", 1): 1}
    X = from_events(table, ["by", "year"], split="by", where="year == 1")
    assert cells(X) == {("ann", 1): 1, ("bo", 1): 1}


def test_a_date_and_a_time_can_be_joined_in_a_condition(save):
    path = save("date,time,u\n2024-03-04,09:00,a\n2024-03-04,11:00,b\n")
    X = read(path, ["u", "date"], where="date+time >= 2024-03-04 10:00")
    assert X.labels[0].tolist() == ["b"]


def test_rows_keep_their_lines(save):
    path = save("u,to,n\na,x;y,1\n\nb,x,2\nc,y;z,3\n")
    for where, lines in ("n != 2", [2, 2, 5, 5]), ("to == y", [2, 5]):
        with open_input(path, FileOptions()) as files:
            options = EventOptions(where=where, split="to")
            (rows,) = RowReader(files.tables(), [ModeSpec("u"), ModeSpec("to")], False, options)
        assert rows.lines.tolist() == lines


def test_a_later_batch_of_a_stream_settles_a_compared_format(monkeypatch):
    monkeypatch.setattr("sparse_io._tables.arrow._BATCH_ROWS", 2)
    dates = ["03/04/2020", "04/03/2020", "02/05/2020", "01/01/2020", "13/04/2020"]
    table = pa.table({"u": list("aaaab"), "all": ["x"] * 5, "t": dates})
    options = {"where": "t >= 2020-04-01", "distinct": "t"}
    assert from_events(table.to_reader(2), ["u", "all"], **options).values.tolist() == [2, 1]
    with pytest.raises(InvalidDataError, match=r'ambiguous.*date_format="dayfirst"'):
        from_events(table[:4], ["u", "all"], **options)
    X = from_events(table[:4], ["u", "all"], date_format="dayfirst", **options)
    assert X.values.tolist() == [2]
