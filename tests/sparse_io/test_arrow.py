"""Polars and Arrow tables give what the same DataFrame gives."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sparse_io import InvalidDataError, from_events

DF = pd.DataFrame(
    {
        "who": ["bo", "al", "bo"],
        "port": [2**60 + 1, 22, 22],
        "to": [["x", "y"], ["y"], ["z"]],
        "time": pd.date_range("2024-03-30 23:30", periods=3, freq="12h", tz="Europe/Paris"),
        "n": [1.5, 2, 3],
    }
)
MODES = ["who", "port", "to", "time:day"]


@pytest.mark.parametrize(
    "convert",
    [
        pa.table,
        pa.RecordBatch.from_pandas,
        lambda df: pa.concat_tables([pa.table(df)[:1], pa.table(df)[1:]]).to_reader(),
        pl.from_pandas,
        lambda df: pl.from_pandas(df).lazy(),
        lambda df: pl.from_pandas(df).cast({"who": pl.Categorical}),
    ],
    ids=["table", "batch", "reader", "polars", "lazy", "categorical"],
)
def test_the_same_tensor(cells, convert):
    X, expected = (from_events(df, MODES, "n", split="to") for df in (convert(DF), DF))
    assert cells(X) == cells(expected)
    assert [list(labels) for labels in X.labels] == [list(labels) for labels in expected.labels]


def test_an_enum_keeps_its_order():
    df = pl.from_pandas(DF).cast({"who": pl.Enum(["cy", "bo", "al"])})
    assert from_events(df, ["who", "port"], "n").labels[0].tolist() == ["cy", "bo", "al"]


def test_a_null_is_named():
    with pytest.raises(InvalidDataError, match=r"'a' is empty in 1 of 2 rows.*index 1"):
        from_events(pl.DataFrame({"a": [7, None], "b": [1, 2]}), ["a", "b"])
