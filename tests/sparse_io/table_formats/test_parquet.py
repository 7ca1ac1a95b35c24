import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparse_io import InvalidDataError, SparseTensor, read, write
from sparse_io._files.options import FileOptions
from sparse_io._reading.inputs import open_input
from sparse_io._table_formats import parquet


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.parquet"


def test_events_in_several_batches_match_groupby(path, cells):
    rng, size = np.random.default_rng(0), 300_000
    df = pd.DataFrame(
        {
            "level": pd.Categorical.from_codes(rng.integers(0, 2, size), ["lo", "hi", "unused"]),
            "id": 2**60 + rng.integers(0, 5, size),
            "t": pd.to_datetime(rng.integers(0, 10**6, size), unit="s", utc=True),
            "n": rng.integers(1, 100, size, dtype=np.int8),
        }
    )
    df["t"] = df.t.dt.tz_convert("Asia/Tokyo")
    df.to_parquet(path, row_group_size=100_000)
    X = read(path, ["level", "id", "t:day"], "n")
    groups = df.n.astype(int).groupby([df.level, df.id, df.t.dt.floor("D")], observed=True)
    assert cells(X) == groups.sum().to_dict()
    assert X.labels[0].tolist() == ["lo", "hi", "unused"]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["7", "", " 7"]),
        pd.Index(["a", None, "b"]),
        pd.Index([2**60 + 1, None, 2**60], dtype="Int64"),
        pd.Index([0.5, -1.0, 2.0]),
        pd.date_range("2020-10-25 01:00", periods=3, freq="h", tz="Europe/Paris", unit="us"),
    ],
)
def test_labels_keep_their_types(path, labels):
    write(SparseTensor([[1, 0], [2, 0]], [1, -2], (3, 1), [labels, None], ["a", "b"]), path)
    X = read(path)
    assert X.labels[0].equals(labels)
    assert (X.labels[0].dtype, X.mode_names) == (labels.dtype, ("a", "b"))
    assert X.to_dense().tolist() == [[0], [1], [-2]]


def test_mixed_labels_that_are_equal_as_text_are_refused(path):
    with pytest.raises(InvalidDataError, match=r"mixed types.*one type"):
        write(SparseTensor([[0, 0]], [1], (2, 1), [[1, "1"], None]), path)


def test_rows_that_were_edited_after_writing(path):
    write(SparseTensor([[0, 0]], [1], (1, 1), [["a"], None]), path)
    pq.write_table(pq.read_table(path).set_column(0, "mode0", pa.array(["z"])), path)
    with pytest.raises(InvalidDataError, match=r"do not fit.*Name its modes"):
        read(path)
    assert read(path, ["mode0", "mode1"], "count").labels[0].tolist() == ["z"]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["x", None], "empty in 1 of 2 rows.*row 2 of"),
        ([[1], [2]], 'holds lists.*row 1 of.*split="a"'),
        ([{"x": 1}, {"x": 2}], "nested values.*row 1 of"),
    ],
)
def test_bad_columns(path, column, message):
    pq.write_table(pa.table({"a": column, "b": [1, 2]}), path)
    with pytest.raises(InvalidDataError, match=message):
        read(path, ["a", "b"])


def test_a_cut_file(path):
    write(np.eye(2), path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InvalidDataError, match="damaged or incomplete Parquet"):
        read(path)


def test_sparks_stand_in_for_no_date_is_a_bad_date(path):
    times = np.array(["2020-01-01", "9999-12-31"], "datetime64[us]")
    pq.write_table(pa.table({"a": [1, 2], "t": times}), path, use_deprecated_int96_timestamps=True)
    with pytest.raises(InvalidDataError, match="not a date in 1 of 2 rows"):
        read(path, ["a", "t:day"])


@pytest.mark.parametrize(
    ("zone", "store_schema", "expected"),
    [
        (None, False, "2020-06-30 22:00"),
        ("UTC", True, "2020-06-30 22:00"),
        (None, True, "2020-07-01 02:00"),
    ],
    ids=["Spark", "Arrow with a zone", "Arrow without"],
)
def test_int96_times_are_in_utc_unless_the_file_says_otherwise(
    tmp_path, zone, store_schema, expected
):
    table = pa.table({"u": ["a"], "t": [pd.Timestamp("2020-07-01 02:00", tz=zone)]})
    path = tmp_path / "x.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=store_schema)
    X = read(path, ["u", "t:hour"], tz="America/New_York")
    assert X.labels[1].tolist() == [pd.Timestamp(expected, tz="America/New_York")]
    assert read(path, ["u", "t:hour"]).labels[1][0].hour == 2


def test_periods_and_intervals_are_read_in_a_process_that_has_written_none(tmp_path):
    periods = pd.period_range("2020-04", periods=1, freq="M")
    path = tmp_path / "x.parquet"
    pd.DataFrame({"i": pd.interval_range(0, 1), "p": periods}).to_parquet(path)
    code = (
        "import sparse_io, sys; X = sparse_io.read(sys.argv[1], ['i', 'p:month']); "
        "print(X.labels[0][0], X.labels[1][0])"
    )
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert done.stdout == "(0, 1] 2020-04-01 00:00:00\n"
    assert read(path, ["i", "p"]).labels[1].equals(periods)


def test_a_type_that_arrow_lacks_is_not_called_damage(tmp_path):
    df = pl.DataFrame({"a": pl.Series([1], dtype=pl.Int128), "b": ["x"]})
    try:
        df.write_parquet(tmp_path / "x.parquet")
    except pl.exceptions.ComputeError:
        pytest.skip("this Polars cannot write Int128")
    with pytest.raises(InvalidDataError, match=r"cannot be read here.*Int64 or String"):
        read(tmp_path / "x.parquet", ["a", "b"])


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_long_rows_are_read_a_few_at_a_time(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(parquet, "_BATCH_BYTES", 10**5)
    table = pa.table({"a": ["x" * 10**4] * 100, "b": [0] * 100})
    path = tmp_path / "x.parquet"
    pq.write_table(table, path, use_dictionary=False, column_encoding={"a": encoding})
    with open_input(path, FileOptions()) as files:
        sizes = [batch.columns[0].codes.size for batch in files.tables()[0].batches([0, 1])]
    assert sum(sizes) == 100
    assert max(sizes) <= 10
