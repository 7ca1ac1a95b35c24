"""Events row by row, against rows that are known line by line."""

import gzip

import pandas as pd
import pytest

import sparse_io
from sparse_io import EventOptions, FileOptions, RowReader


def read_rows(path, modes, count=None, **options):
    with sparse_io.open_input(path, FileOptions()) as files:
        tables = files.tables_for(modes)
        specs = sparse_io.parse_modes(modes, tables[0].columns)
        return [
            row
            for rows in RowReader(tables, specs, count, EventOptions(**options))
            for row in zip(*rows.labels, rows.times["t"], rows.counts, rows.lines, strict=True)
        ]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_count_blanks_and_quoted_line_ends(tmp_path, end):
    lines = ["a,t,n", "x,2024-01-02 10:30,2", "", '"y', 'z",2024-01-03 01:00,1', ",,"]
    path = tmp_path / "log.csv.gz"
    path.write_bytes(gzip.compress(end.join([*lines, "x,2024-01-03 02:00,5"]).encode()))
    rows = read_rows(path, ["a", "t:day"], "n")
    assert rows[0] == ("x", pd.Timestamp("2024-01-02"), pd.Timestamp("2024-01-02 10:30"), 2, 2)
    assert [row[-2:] for row in rows] == [(2, 2), (1, 4), (5, 7)]


@pytest.mark.parametrize(("name", "first"), [("csv", 2), ("jsonl", 1), ("parquet", 1), ("xlsx", 2)])
def test_split_and_grouped_labels_keep_their_line(tmp_path, name, first):
    frame = pd.DataFrame({"to": ["p;q", "r"], "ip": ["10.0.0.7", "10.0.1.9"]})
    frame["t"] = ["2024-01-01T23:30:00Z", "2024-01-02T08:00:00Z"]
    path = tmp_path / f"log.{name}"
    if name == "jsonl":
        frame.to_json(path, orient="records", lines=True)
    else:
        getattr(frame, "to_excel" if name == "xlsx" else f"to_{name}")(path, index=False)
    rows = read_rows(path, ["to", "ip:/24", "t:day_of_week"], split="to", tz="Europe/Paris")
    assert [(*row[:3], row[3].hour, row[-1]) for row in rows] == [
        ("p", "10.0.0.0/24", "Tue", 0, first),
        ("q", "10.0.0.0/24", "Tue", 0, first),
        ("r", "10.0.1.0/24", "Tue", 9, first + 1),
    ]


def test_bad_rows_are_refused_or_dropped_as_in_counting(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("a,t\nx,2024-01-02\ny,soon\nz,2024-01-03\n")
    with pytest.raises(sparse_io.InvalidDataError, match="'soon' at line 3"):
        read_rows(path, ["a", "t:day"])
    with pytest.warns(sparse_io.DataWarning, match="Dropped 1 of 3"):
        assert [row[-1] for row in read_rows(path, ["a", "t:day"], bad_dates="drop")] == [2, 4]
