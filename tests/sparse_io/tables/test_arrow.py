"""Polars and Arrow tables give what the same DataFrame gives."""

import datetime
import io
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparse_io import InvalidDataError, from_events, read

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


def from_parquet(table, *args, options=None, **keywords):
    file = io.BytesIO()
    pq.write_table(table, file, **options or {})
    return read(io.BytesIO(file.getvalue()), *args, **keywords)


def from_arrow_backed(table, *args, **keywords):
    return from_events(table.to_pandas(types_mapper=pd.ArrowDtype), *args, **keywords)


def beside_rows(values):
    return pa.table({"row": range(len(values)), "v": values})


@pytest.mark.parametrize("count", [from_events, from_arrow_backed])
@pytest.mark.parametrize("labels", [["x", "y"], [2**60 + 1, 2**60 + 2]])
@pytest.mark.parametrize("n_chunks", [1, 2])
def test_a_null_in_a_dictionary_is_an_empty_cell(cells, count, labels, n_chunks):
    parts = [[labels[0], None, labels[1]]] if n_chunks == 1 else [labels[:1], [None, labels[1]]]
    table = beside_rows(pa.chunked_array([pa.array(p).dictionary_encode("encode") for p in parts]))
    with pytest.raises(InvalidDataError, match=r"'v' is empty in 1 of 3 rows.*index 1"):
        count(table, ["row", "v"])
    X = count(table, ["row", "v"], missing="keep")
    assert (X.labels[1][:2].tolist(), X.coords[:, 1].tolist()) == (labels, [0, 2, 1])


NUMBERS = [
    pa.array(np.float16([1.125, 3])),
    pa.array([1.125, 3], pa.float32()),
    pa.array([Decimal("1.125"), Decimal(3)], pa.decimal128(9, 3)),
    pa.array([Decimal("1.125"), Decimal(3)], pa.decimal256(40, 3)),
    pa.array([1.125, 3]).dictionary_encode(),
]


@pytest.mark.parametrize("count", [from_events, from_parquet, from_arrow_backed])
@pytest.mark.parametrize("values", NUMBERS, ids=lambda values: str(values.type))
def test_numbers_of_any_type_are_labels_counts_and_bins(count, values):
    table = beside_rows(values).append_column("b", [[0, 0]])
    assert list(map(float, count(table, ["row", "v"]).labels[1])) == [1.125, 3]
    assert count(table, ["row", "b"], "v").values.tolist() == [1.125, 3]
    assert count(table, ["row", "v:log2"]).labels[1].tolist() == [1, 2]


OTHERS = [
    pa.nulls(2),
    pa.array([1, 2], pa.duration("s")),
    pa.array([1, 2], pa.time64("ns")),
    pa.array([10**8, 2], pa.date32()),
    pa.array([10**15, 2], pa.timestamp("ms", "UTC")),
    pa.array([1, 2], pa.timestamp("s", "Nowhere/Land")),
    pa.array([(1, 2, 3), None], pa.month_day_nano_interval()),
    pa.array([b"\xff", None], pa.binary_view()),
    pa.array([[1], None], pa.large_list_view(pa.int8())),
    pa.array([[[1]], None]),
    pa.array([{"a": 1}, None]),
    pa.array([[("a", 1)], None], pa.map_(pa.string(), pa.int8())),
    pa.RunEndEncodedArray.from_arrays([1, 2], ["a", None]),
    pa.UnionArray.from_sparse(
        pa.array([0, 1], pa.int8()), [pa.array([1, 2]), pa.array(["a", "b"])]
    ),
    pl.Series([[1], [2]], dtype=pl.List(pl.Int128)),
    pd.Series(["\udc80", "a"], dtype=object),
    pd.Series([np.array(1), np.array(2)], dtype=object),
    pd.Series([np.float16(1), np.float16(2)], dtype=object),
    pd.Series([1j, 2]),
    pd.Series([datetime.time(1), datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)]),
]


@pytest.mark.filterwarnings("ignore::sparse_io.DataWarning")
@pytest.mark.parametrize("values", OTHERS, ids=range(len(OTHERS)))
def test_any_other_type_is_counted_or_refused_in_our_words(values):
    library = type(values).__module__.partition(".")[0]
    make = {"pyarrow": pa.table, "polars": pl.DataFrame, "pandas": pd.DataFrame}[library]
    table = make({"a": [0, 1], "b": [0, 1], "v": values})
    for modes, options in [
        (["a", "v"], {"missing": "keep"}),
        (["a", "v"], {"missing": "keep", "split": "v"}),
        (["a", "v:year"], {}),
        (["a", "v:log2"], {}),
        (["a", "b"], {"count": "v"}),
    ]:
        try:
            assert from_events(table, modes, **options).nnz == 2
        except InvalidDataError as error:
            assert "damaged" not in str(error)  # noqa: PT017


def test_bytes_in_the_other_order():
    df = pd.DataFrame({"a": np.array([1, 2], np.dtype("i4").newbyteorder()), "b": 0})
    assert from_events(df, ["a", "b"]).labels[0].tolist() == [1, 2]


def test_polars_types_that_arrow_lacks():
    small, large = (pl.Series([first, 7], dtype=pl.Int128) for first in (1, 2**100))
    objects = pl.Series([uuid.UUID(int=1), uuid.UUID(int=1)], dtype=pl.Object)
    df = pl.DataFrame({"small": small, "large": large, "objects": objects})
    X = from_events(df.lazy(), ["large", "objects"], "small")
    assert X.labels[0].tolist() == ["7", str(2**100)]
    assert X.to_dense().tolist() == [[7], [1]]


LONG, N_ROWS = "x" * 10**5, 5000
SHARING = pa.DictionaryArray.from_arrays(np.zeros(N_ROWS, np.int32), [LONG])


@pytest.mark.parametrize(
    ("count", "values"),
    [
        (from_events, SHARING),
        (from_events, pa.RunEndEncodedArray.from_arrays([N_ROWS], [LONG])),
        (from_events, pa.concat_arrays([pa.array([LONG], pa.string_view())] * N_ROWS)),
        (from_events, pa.ListArray.from_arrays(np.arange(N_ROWS + 1), SHARING)),
        (from_parquet, SHARING),
        (from_parquet, pa.ListArray.from_arrays(np.arange(N_ROWS + 1), SHARING)),
    ],
    ids=["dictionary", "runs", "views", "lists", "parquet", "parquet lists"],
)
def test_a_long_label_is_not_copied_for_each_row(peak_bytes, count, values):
    table = pa.table({"a": np.zeros(N_ROWS), "v": values})
    more = {"options": {"store_schema": False}} if count is from_parquet else {}
    X, peak = peak_bytes(lambda: count(table, ["a", "v"], split="v", **more))
    assert (X.labels[1].tolist(), X.values.tolist()) == ([LONG], [N_ROWS])
    assert peak < N_ROWS * len(LONG) / 10
