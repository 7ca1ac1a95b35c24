"""Queries and streams give what the same DataFrame gives, and no stream is used up in silence."""

from contextlib import ExitStack

import adbc_driver_sqlite.dbapi as sqlite
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import InvalidDataError, from_events, read, to_arrow
from sparse_io._tables import streams

# The order of day and month shows only in the last row, and `count` is checked before the rest.
EVENTS = pa.table(
    {
        "dtype": ["bo", "al"] * 20,
        'the "port"': [22, 80, 443, 22] * 10,
        "time": ["03/04/2020"] * 39 + ["13/04/2020"],
        "count": [1] * 40,
    }
)
MODES = ["time:day", 'the "port"', "dtype"]
pytestmark = pytest.mark.filterwarnings("ignore:Arrow output on a DB-API result")
QUERIES = ["relation", "lazy", "dataset", "scanner"]
STREAMS = ["reader", "capsule", "polars batches", "adbc", "duckdb result", "scanner of a reader"]


class Capsule:
    """Has the interface and nothing else."""

    def __init__(self, reader):
        self._reader = reader

    def __arrow_c_stream__(self, requested_schema=None):
        batches = (batch for batch in self._reader)
        return pa.RecordBatchReader.from_batches(self._reader.schema, batches).__arrow_c_stream__()


@pytest.fixture
def source(monkeypatch):
    """Gives a table's rows as a source of some kind, in several batches where it can."""
    monkeypatch.setattr(streams, "_PART_ROWS", 7)

    def source(kind, table=EVENTS):
        if kind in ("relation", "duckdb result"):
            connection = stack.enter_context(duckdb.connect())
            connection.from_arrow(table).create("events")
            return (connection.sql if kind == "relation" else connection.execute)("from events")
        if kind == "adbc":
            cursor = stack.enter_context(stack.enter_context(sqlite.connect()).cursor())
            cursor.adbc_ingest("events", table)
            cursor.adbc_statement.set_options(**{"adbc.sqlite.query.batch_rows": "3"})
            cursor.execute("select * from events")
            return cursor
        if kind == "polars batches" and not hasattr(pl.LazyFrame, "collect_batches"):
            pytest.skip("needs a later Polars")
        return {
            "lazy": lambda: pl.from_arrow(table).lazy(),
            "dataset": lambda: ds.dataset(table.to_batches(3)),
            "scanner": lambda: ds.dataset(table).scanner(batch_size=3),
            "reader": lambda: table.to_reader(3),
            "capsule": lambda: Capsule(table.to_reader(3)),
            "polars batches": lambda: pl.from_arrow(table).lazy().collect_batches(chunk_size=3),
            "scanner of a reader": lambda: ds.Scanner.from_batches(table.to_reader(3)),
        }[kind]()

    with ExitStack() as stack:
        yield source


@pytest.mark.parametrize("kind", QUERIES + STREAMS)
def test_the_counts_of_pandas_and_a_second_reading(source, cells, kind):
    df = EVENTS.to_pandas().assign(time=lambda df: pd.to_datetime(df["time"], dayfirst=True))
    expected = df.groupby(["time", *MODES[1:]]).size().to_dict()
    events = source(kind)
    assert cells(from_events(events, MODES)) == expected
    if kind in QUERIES:
        assert cells(from_events(events, MODES)) == expected
    else:
        for use in to_arrow, lambda events: from_events(events, MODES):
            with pytest.raises(InvalidDataError, match="gives its rows only once"):
                use(events)


@pytest.mark.parametrize("kind", QUERIES + STREAMS)
def test_a_stream_as_a_small_table(source, kind):
    assert to_arrow(source(kind)).to_pydict() == EVENTS.to_pydict()


@given(st.lists(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 3))), min_size=1))
def test_batches_of_any_size(cells, batches):
    schema = pa.schema({"a": pa.dictionary(pa.int8(), pa.string()), "b": pa.int8()})
    batches = [*batches, [("a", 0)]]
    rows = ([{"a": a, "b": b} for a, b in batch] for batch in batches)
    stream = (pa.RecordBatch.from_pylist(each, schema) for each in rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "_PART_ROWS", 4)
        X = from_events(pa.RecordBatchReader.from_batches(schema, stream), ["a", "b"])
    assert cells(X) == pd.DataFrame([row for b in batches for row in b]).value_counts().to_dict()


def test_a_bad_row_is_numbered_in_the_whole_stream(source):
    table = pa.table({"a": ["x"] * 30 + [None], "b": [1] * 31})
    with pytest.raises(InvalidDataError, match=r"'a' is empty in 1 of 31 rows.*index 30"):
        from_events(source("reader", table), ["a", "b"])


def test_a_mistake_that_reads_no_row_leaves_the_stream_whole(source):
    reader = source("reader")
    with pytest.raises(InvalidDataError, match="no column 'nope'"):
        from_events(reader, ["nope", "dtype"])
    with pytest.raises(InvalidDataError, match="from_events"):
        read(reader, MODES)
    assert from_events(reader, MODES).values.sum() == 40


def test_the_rest_of_a_stream_that_failed_is_not_counted():
    batches = [*EVENTS.to_batches(20)]
    batches.insert(1, None)

    def deliver(batch):
        if batch is None:
            raise OSError("connection lost")
        return batch

    reader = pa.RecordBatchReader.from_batches(EVENTS.schema, map(deliver, batches))
    for message in "connection lost", "was read before":
        with pytest.raises(InvalidDataError, match=message):
            from_events(reader, MODES)


def test_a_cursor_counts_whole_results_only(source):
    cursor = source("adbc")
    cursor.fetchone()
    with pytest.raises(InvalidDataError, match="Run its query again"):
        from_events(cursor, MODES)
    for limit in 5, 0:
        cursor.execute(f"select * from events limit {limit}")
        assert to_arrow(cursor).num_rows == limit


def test_a_query_sees_new_rows_and_computes_only_the_wanted_columns():
    with duckdb.connect() as connection:
        connection.execute("create table t as select 'x' a, 1 b")
        relation = connection.sql("select a::int as fails, a, b from t")
        assert from_events(relation, ["a", "b"]).values.tolist() == [1]
        connection.execute("insert into t values ('x', 1)")
        assert from_events(relation, ["a", "b"]).values.tolist() == [2]
        with pytest.raises(InvalidDataError, match="Could not convert"):
            from_events(relation, ["fails", "b"])


def test_a_query_that_changes_between_its_runs_is_refused():
    sizes = iter([40, 2])
    query = pl.from_arrow(EVENTS).lazy().map_batches(lambda rows: rows.head(next(sizes)))
    with pytest.raises(InvalidDataError, match="gave 40 rows, and 2 when it was run again"):
        from_events(query, MODES)


def test_the_types_of_duckdb(cells):
    query = """
        select 'b'::enum('b', 'a') as kind, ['x', 'y'] as tags, sum(3) as total,
            timestamptz '2024-01-01 23:30:00+00' as time"""
    with duckdb.connect() as connection:
        modes = ["kind", "tags", "time:day"]
        X = from_events(connection.sql(query), modes, "total", split="tags", tz="Europe/Paris")
    day = pd.Timestamp("2024-01-02", tz="Europe/Paris")
    assert cells(X) == {("b", "x", day): 3, ("b", "y", day): 3}
    assert X.labels[0].tolist() == ["b", "a"]


def test_memory_does_not_follow_the_rows(peak_bytes, monkeypatch):
    monkeypatch.setattr(streams, "_PART_ROWS", 10_000)
    monkeypatch.setattr(streams, "_BYTES_IN_MEMORY", 1)
    rng, n_batches, n_rows = np.random.default_rng(0), 100, 10_000
    columns = ({name: rng.integers(0, 9, n_rows) for name in "abcdef"} for _ in range(n_batches))
    schema = pa.schema(dict.fromkeys("abcdef", pa.int64()))
    reader = pa.RecordBatchReader.from_batches(schema, map(pa.record_batch, columns))
    from_events(EVENTS, MODES)  # Imports are not to be measured.
    X, peak = peak_bytes(lambda: from_events(reader, ["a", "b"]))
    assert X.values.sum() == n_batches * n_rows
    assert peak < n_batches * n_rows * 6 * 8 / 4
