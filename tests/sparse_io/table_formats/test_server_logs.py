"""W3C, Apache and nginx, nfdump and VPC flow logs."""

from collections import Counter

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import DataWarning, InvalidDataError, read
from sparse_io._files import text

VPC_HEADER = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes start "
    "end action log-status\n"
)
VPC_ROW = "2 123456789010 eni-1235b8ca {0} {1} 1 22 6 20 4249 {3} {3} ACCEPT OK\n"
FOOTER = "Summary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n3,760,8,1,0,95\n"
# The top, a row of client, target, time and seconds, the end, and the modes.
LOGS = {
    "IIS": (
        "#Software: Microsoft Internet Information Services\n#Fields: date time c-ip cs-host\n",
        "{2:%Y-%m-%d %H:%M:%S} {0} {1}\n",
        "",
        ["c-ip", "cs-host", "date+time:hour"],
    ),
    "CloudFront": (
        "#Version: 1.0\n#Fields: date time c-ip cs(Host) cs(User-Agent)\n",
        '{2:%Y-%m-%d\t%H:%M:%S}\t{0}\t{1}\t"a b\n',
        "",
        ["c-ip", "cs(Host)", "date+time:hour"],
    ),
    "Exchange": (
        "#Software: Microsoft Exchange Server\n#Fields: date-time,client-ip,server-ip,subject\n",
        '{2:%Y-%m-%dT%H:%M:%S},{0},{1},"a, b"\n',
        "",
        ["client-ip", "server-ip", "date-time:hour"],
    ),
    "combined": (
        "",
        '{0} - - [{2:%d/%b/%Y:%H:%M:%S} +0000] "GET {1}?q=1 HTTP/1.1" 200 5 "-" "a \\"b\\""\n',
        "",
        ["client", "path", "time:hour"],
    ),
    "common": (
        "",
        '{0} - {1} [{2:%d/%b/%Y:%H:%M:%S} +0000] "GET /" 304 -\n',
        "",
        ["client", "user", "time:hour"],
    ),
    "nfdump": (
        "ts,sa,da,pr\n",
        "{2:%Y-%m-%d %H:%M:%S},{0},{1},TCP\n",
        FOOTER,
        ["sa", "da", "ts:hour"],
    ),
    "VPC": (VPC_HEADER, VPC_ROW, "", ["srcaddr", "dstaddr", "start:hour"]),
    "VPC without a header": ("", VPC_ROW, "", ["srcaddr", "dstaddr", "start:hour"]),
}
ADDRESSES = st.sampled_from(["192.0.2.1", "192.0.2.20", "2001:db8::1"])
EVENTS = st.lists(st.tuples(ADDRESSES, ADDRESSES, st.integers(1709546401, 1709646400)), min_size=1)
REQUEST = '192.0.2.1 - - [04/Mar/2024:10:00:00 +0000] "GET /a HTTP/1.1" 200 5 "-" "curl"\n'
W3C = "#Fields: date time c-ip cs-uri-stem\n2024-03-04 02:00:01 192.0.2.1 /a\n"


@pytest.mark.parametrize("name", LOGS)
@given(
    EVENTS, st.sampled_from(["\n", "\r\n", "\r", "\n\n"]), st.sampled_from(["utf-8-sig", "utf-16"])
)
def test_a_log_gives_its_events(tmp_path_factory, cells, name, events, line_end, encoding):
    top, row, end, modes = LOGS[name]
    times = [pd.Timestamp(seconds, unit="s", tz="UTC") for _, _, seconds in events]
    rows = [row.format(a, b, time, s) for (a, b, s), time in zip(events, times, strict=True)]
    path = tmp_path_factory.getbasetemp() / "access.log"
    path.write_bytes("".join([top, *rows, end]).replace("\n", line_end).encode(encoding))
    expected = Counter((a, b, t.floor("h")) for (a, b, _), t in zip(events, times, strict=True))
    assert cells(read(path, modes, tz="UTC")) == expected


@pytest.mark.parametrize("name", LOGS)
def test_a_folder_of_logs_that_were_joined(save, tmp_path, name):
    top, row, end, modes = LOGS[name]
    for hour in 1, 2:
        line = row.format("::1", "::2", pd.Timestamp(2024, 3, 4, hour, 5), 1709510700 + 3600 * hour)
        again = top if top.startswith("#") else ""
        save(top + line + end + again + line + end, f"{hour}.{'csv' if end else 'log'}")
    assert read(tmp_path, modes, tz="UTC").values.tolist() == [2, 2]


def test_the_fields_of_a_w3c_log_may_change(save, cells):
    path = save(
        W3C + "#Date: x\n#Fields: cs-username cs-uri-stem c-ip\nal /b ::1\n- /b ::1\n", "a.log"
    )
    assert cells(read(path, ["c-ip", "cs-uri-stem"])) == {("192.0.2.1", "/a"): 1, ("::1", "/b"): 2}
    with pytest.raises(InvalidDataError, match=r"'cs-username' is empty in 2 of 3.*line 2 "):
        read(path, ["c-ip", "cs-username"])
    X = read([save(W3C, "b.log"), path], ["c-ip", "cs-username"], missing="keep")
    assert X.values.sum() == 4


@pytest.mark.parametrize(("top", "day"), [("", 3), ("#Time Format: Local\n", 4)])
def test_w3c_times_are_in_utc(save, top, day):
    X = read(save(top + W3C, "a.log"), ["c-ip", "date+time:day"], tz="America/New_York")
    assert X.labels[1].day.tolist() == [day]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (REQUEST, {"method": "GET", "path": "/a", "protocol": "HTTP/1.1", "status": 200}),
        (REQUEST, {"bytes": 5, "agent": "curl", "referer": None, "user": None, "query": None}),
        (REQUEST.replace("/a", "/a b?x=1?y"), {"path": "/a b", "query": "x=1?y"}),
        (REQUEST.replace("- -", "- Jo Doe"), {"user": "Jo Doe", "client": "192.0.2.1"}),
        (REQUEST.replace("- -", '- ""'), {"user": None}),
        ("x.org:443 " + REQUEST, {"host": "x.org:443", "client": "192.0.2.1"}),
        ("::1, " + REQUEST, {"client": "::1, 192.0.2.1"}),
        (REQUEST.replace("\n", ' "10.0.0.1" 0.2\n'), {"extra": '"10.0.0.1" 0.2', "agent": "curl"}),
        (REQUEST.replace("curl", r"a \"b\" \\"), {"agent": 'a "b" \\'}),
        (REQUEST.replace("curl", r"\x22Zo\xC3\xAB\x22 \\x41"), {"agent": '"Zoë" \\x41'}),
        (REQUEST.replace("GET /a HTTP/1.1", r"\x16\x03"), {"request": r"\x16\x03", "path": None}),
    ],
)
def test_the_columns_of_a_request(save, line, expected):
    X = read(save(line, "access.log"), [*expected, "time"], missing="keep")
    assert [None if pd.isna(index[0]) else index[0] for index in X.labels[:-1]] == [
        *expected.values()
    ]


@pytest.mark.parametrize("between", [" ", ","])
def test_a_dash_in_a_flow_log_is_empty(save, between):
    rows = VPC_ROW.format("::1", "::2", None, 1709546400) + VPC_ROW.format(
        "-", "-", None, 1709546400
    )
    with pytest.raises(InvalidDataError, match=r"'srcaddr' is empty in 1 of 2.*line 3 "):
        read(save((VPC_HEADER + rows).replace(" ", between)), ["srcaddr", "dstaddr"])


@pytest.mark.parametrize("n_missing", range(0, len(FOOTER), 7))
def test_a_footer_at_the_end_of_a_block(save, monkeypatch, n_missing):
    monkeypatch.setattr(text.read_blocks, "__defaults__", (1, text.end_of_lines, 1))
    row = "::1,::2,TCP\n"
    n_rows, rest = divmod(text.HEAD_BYTES + n_missing - len("sa,da,pr\n" + FOOTER), len(row))
    path = save("sa,da,pr\n" + "\n" * rest + row * n_rows + FOOTER)
    assert read(path, ["sa", "da"]).values.tolist() == [n_rows]


@pytest.mark.parametrize(
    ("content", "modes", "message"),
    [
        (REQUEST + "\n" + REQUEST[:-5], ["client", "path"], "at line 3 .* no request"),
        (REQUEST + REQUEST[:-1] + REQUEST, ["client", "path"], "at line 2 .* no request"),
        (REQUEST[20:] + REQUEST, ["client", "path"], "at line 1 .* no request"),
        ("Title\n\n" + REQUEST + "Title\n", ["client", "path"], "at line 4 .* no request"),
        ("Title\n2024-03-04 ::1\n" + W3C, ["c-ip", "date"], "Line 2 .* before any #Fields"),
        ("\n" + REQUEST, ["client", "referer"], "'referer' is empty.*line 2 "),
        (W3C + "#Date: x\n\n2024-03-04 ::1\n", ["c-ip", "date"], "Line 5 .* 2 fields"),
        ("2024-03-04 ::1\n" + W3C, ["c-ip", "date"], "Line 1 .* before any #Fields"),
        (W3C, ["c_ip", "date"], "Did you mean 'c-ip'"),
    ],
)
def test_errors_name_the_line(save, content, modes, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content, "a.log"), modes)


@pytest.mark.parametrize(
    "title", ["2024 web log\n\nSaved 2024-03-05 10:00\n", "# a - b - c\r\nd\r\n"]
)
def test_a_title_above_a_log_is_skipped(save, title):
    logs = {REQUEST: "client", "www.example.org:80 " + REQUEST: "host", W3C: "c-ip"}
    for log, column in logs.items():
        modes = [column, "date" if log == W3C else "path"]
        clean = read(save(log), modes)
        with pytest.warns(DataWarning, match="Skipped . lines? above the first row"):
            X = read(save(title + log), modes)
        assert (X.labels[0].tolist(), X.values.tolist()) == (clean.labels[0].tolist(), [1])


@pytest.mark.parametrize("separator", ",\t")
def test_requests_in_a_column_leave_a_table_a_table(save, separator):
    path = save(f"_raw{separator}site\n{REQUEST.strip()}{separator}a\n")
    assert read(path, ["_raw", "site"]).labels[0].tolist() == [REQUEST.strip()]
