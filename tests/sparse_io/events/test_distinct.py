import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import DataWarning, InvalidDataError, from_events, read, write

ROWS = st.lists(
    st.tuples(st.sampled_from("ab"), st.integers(0, 60), st.integers(0, 4), st.integers(0, 2)),
    min_size=1,
    max_size=40,
)


@given(ROWS, st.sampled_from(["user", True]))
def test_values_count_once_across_files_of_any_format(cells, rows, distinct):
    table = pd.DataFrame(rows, columns=["host", "hour", "user", "file"])
    table["time"] = pd.Timestamp("2024-03-04") + pd.to_timedelta(table["hour"], "h")
    files = []
    for number, part in table.groupby("file"):
        files.append(io.BytesIO())
        (part.to_csv if number else part.to_parquet)(files[-1], index=False)
        files[-1].seek(0)
    users = table.groupby(["host", table["time"].dt.floor("D")])["user"].nunique()
    expected = users.clip(upper=1) if distinct is True else users
    assert cells(read(files, ["host", "time:day"], distinct=distinct)) == expected.to_dict()


def test_spellings_of_a_label_or_value_are_one(cells):
    table = pd.DataFrame({"a": ["x", "x\u200b", "x"], "b": 1, "user": ["u", "u", "u "]})
    assert cells(from_events(table, ["a", "b"], distinct="user")) == {("x", 1): 1}
    assert cells(from_events(table, ["a", "b"], distinct=True)) == {("x", 1): 1}


def test_the_column_may_be_a_mode_or_a_list(cells):
    table = pd.DataFrame({"src": ["10.0.0.1", "10.0.0.2", "10.0.0.1"], "b": 1, "to": "p;q"})
    X = from_events(table, ["src:/24", "b"], distinct="src")
    assert cells(X) == {("10.0.0.0/24", 1): 2}
    assert from_events(table, ["src", "b"], distinct="to", split="to").values.tolist() == [2, 2]


def test_an_empty_value_is_treated_as_an_empty_label():
    table = pd.DataFrame({"a": 1, "b": 1, "user": ["u", None, None]})
    with pytest.raises(InvalidDataError, match="'user' is empty in 2 of 3 rows"):
        from_events(table, ["a", "b"], distinct="user")
    assert from_events(table, ["a", "b"], distinct="user", missing="keep").values.tolist() == [2]
    with pytest.warns(DataWarning, match="Dropped 2"):
        assert from_events(table, ["a", "b"], distinct="user", missing="drop").values.sum() == 1


def test_min_count_is_about_the_distinct_values():
    table = pd.DataFrame({"a": list("xxxyy"), "b": 1, "user": [1, 1, 1, 1, 2]})
    with pytest.warns(DataWarning, match="1 of 3 events"):
        X = from_events(table, ["a", "b"], distinct="user", min_count=2)
    assert X.labels[0].tolist() == ["y"]


def test_the_cells_of_a_written_tensor_count_once(tmp_path, cells):
    table = pd.DataFrame({"a": list("xxy"), "b": list("ppq")})
    write(from_events(table, ["a", "b"]), tmp_path / "cells.csv")
    assert cells(read(tmp_path / "cells.csv", distinct=True)) == {("x", "p"): 1, ("y", "q"): 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distinct": "usr"}, "no column 'usr'"),
        ({"distinct": ["a", "user"]}, "must be a column's name"),
        ({"distinct": True, "count": "count"}, "cannot be combined"),
    ],
)
def test_refusals(options, message):
    table = pd.DataFrame({"a": [1], "b": 1, "user": "u", "count": 2})
    with pytest.raises(InvalidDataError, match=message):
        from_events(table, ["a", "b"], **options)
