import gzip
import logging
import os
import pickle

import numpy as np
import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, SparseTensor, read, write
from sparse_io._events.options import EventOptions
from sparse_io._files.options import FileOptions
from sparse_io._reading.inputs import open_input


@pytest.mark.parametrize("suffix", [".tns", ".parquet", ".npz", ".mtx", ".txt"])
def test_huge_shapes_round_trip(tmp_path, suffix):
    write(SparseTensor([[2**60 + 1, 5]], [1], (2**62, 2**62)), tmp_path / f"x{suffix}")
    X = read(tmp_path / f"x{suffix}")
    assert (X.shape, X.coords.tolist()) == ((2**62, 2**62), [[2**60 + 1, 5]])


def test_several_files_are_counted_together(save, tmp_path, cells):
    pd.DataFrame({"b": [7], "a": ["x"]}).to_parquet(tmp_path / "c.parquet")
    paths = [save("a,b\nx,7\ny,8\n"), save("b\ta\n7\tx\n", "b.tsv"), tmp_path / "c.parquet"]
    assert cells(read(paths, ["a", "b"])) == {("x", 7): 3, ("y", 8): 1}


def test_read_passes_on_the_options_for_events(save, cells):
    path = save("a,b,t\nx,y,03/04/2020\nx,y,03/04/2020\nz,x,03/04/2020\n,y,03/04/2020\nx,y,?\n")
    options = {"missing": "drop", "bad_dates": "drop", "shared": [("a", "b")], "min_count": 2}
    with pytest.warns(UserWarning, match="Dropped") as notes:
        X = read(path, ["a", "b", "t:day"], date_format="dayfirst", tz="UTC", **options)
    assert (X.shape, len(notes)) == ((2, 2, 1), 3)
    assert cells(X) == {("x", "y", pd.Timestamp("2020-04-03", tz="UTC")): 2}


def test_the_format_comes_from_the_option_the_content_or_the_modes(save, tmp_path):
    assert read(save("2 3 1\n", "x.csv"), format="tns").shape == (2, 3)
    assert read(save(gzip.compress(b"a,b\nx,y\n"), "x.log"), ["a", "b"]).nnz == 1
    assert read(save("2 3 1\n", "unpacked.TNS.gz")).shape == (2, 3)
    write(np.eye(2), tmp_path / "x.parquet")
    assert read((tmp_path / "x.parquet").rename(tmp_path / "x.bin")).nnz == 2


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("x.csv", {"format": "parqet"}, "Did you mean 'parquet'"),
        ("x.csv", {}, "name the columns.*The columns are 'a', 'b'"),
        ("x.csv", {"modes": ["a", "b"], "shape": (1, 1)}, "shape applies to tensor files"),
        ("x.tns", {"modes": np.array(["a", "b"]), "tz": "UTC"}, "Leave out modes and tz"),
    ],
)
def test_options_that_do_not_suit_the_file(save, name, options, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save("a,b\nx,y\n", name), **options)


def test_bad_paths(save, tmp_path):
    table, tensor = save("a,b\nx,y\n"), save("1 1 1\n", "x.tns")
    for path, message in [
        ([table, table], "counted twice"),
        ([table, tensor], "by itself"),
        (tmp_path, "by itself"),
        ([], "Expected a path"),
        (pd.DataFrame({"a": [1]}), "from_events"),
    ]:
        with pytest.raises(InvalidDataError, match=message):
            read(path)
    with pytest.raises(FileNotFoundError, match="absent"):
        read(tmp_path / "absent")
    with pytest.raises(InvalidDataError, match=r"End it in \.tns"):
        write(np.eye(2), tmp_path / "x.dat")


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("options", [{"missing": "keep"}, {"count": "count"}])
def test_options_that_change_nothing_keep_a_written_shape(tmp_path, suffix, options):
    path = tmp_path / f"x{suffix}"
    write(SparseTensor([[1, 0]], [7], (3, 4)), path)
    X = read(path, **options)
    assert (X.shape, X.coords.tolist(), X.values.tolist()) == ((3, 4), [[1, 0]], [7])


@pytest.mark.parametrize("text", ["a,b,Count\nx,y,5\n", "Count,a,b\n5,x,y\n"])
def test_an_unused_column_of_counts_is_refused(save, text):
    path = save(text)
    with pytest.raises(InvalidDataError, match='count="Count" to use it, or count=False'):
        read([save("a,b\nx,y\n", "first.csv"), path], ["a", "b"])
    assert read(path, ["a", "b"], False).values.tolist() == [1]
    assert read(path, ["a", "b"], "count").values.tolist() == [5]
    assert read(path, ["a", "count"]).values.tolist() == [1]


@pytest.mark.parametrize("content", ["a,b\n", "a,b\nx,\n", b"SQLite format 3\0"])
def test_errors_show_and_pickle_under_the_public_name(save, content):
    with pytest.raises(InvalidDataError) as caught:
        read(save(content), ["a", "b"])
    assert caught.exconly().startswith("sparse_io.InvalidDataError: ")
    for thing in caught.value, DataWarning("note"):
        # Once Dask is imported, a pickle of an error also holds its traceback.
        assert b"sparse_io." not in pickle.dumps(thing.__reduce__())
        assert repr(pickle.loads(pickle.dumps(thing))) == repr(thing)


def test_a_file_may_grow_while_it_is_read_but_not_be_replaced(tmp_path):
    path = tmp_path / "x.tns"
    write(np.eye(2), path)
    os.utime(path, (0, 0))
    with open_input([path], FileOptions()) as files:
        with path.open("a") as file:
            file.write("1 2 5\n")
        assert files.tensor(None, None, EventOptions()).nnz == 3
    os.utime(path, (0, 0))
    with open_input([path], FileOptions()) as files:
        write(np.eye(3), path)
        with pytest.raises(InvalidDataError, match=r"x\.tns was replaced while it was read"):
            files.tensor(None, None, EventOptions())


@pytest.mark.parametrize("format", ["tns", "npz", "parquet", "csv"])
def test_a_tensor_file_is_logged(tmp_path, caplog, format):
    with caplog.at_level(logging.INFO, "sparse_io"):
        path = tmp_path / f"x.{format}"
        write(np.eye(2), path)
        read(path)
    unit = "rows" if format == "csv" else "nonzeros"
    assert caplog.record_tuples == [
        ("sparse_io", logging.INFO, f"Wrote {path} as {format}: 2 nonzeros"),
        ("sparse_io", logging.INFO, f"Read {path} as {format}: 2 {unit}"),
    ]
    logger = logging.getLogger("sparse_io")
    assert (logger.handlers, logger.level) == ([], logging.NOTSET)


def test_each_table_is_logged_once_even_if_it_is_read_twice(save, caplog):
    first = save("a,t,count\nx,13/04/2020,1\ny,03/04/2020,1\n")
    second = save('{"a": "x", "t": "13/04/2020"}', "more.jsonl")
    with caplog.at_level(logging.INFO, "sparse_io"):
        read([first, second], ["a", "t:day"])
    assert caplog.messages == [f"Read {first} as csv: 2 rows", f"Read {second} as jsonl: 1 row"]


def test_daily_files_share_their_order_of_day_and_month(tmp_path):
    for day in 3, 12, 13:
        (tmp_path / f"{day}.csv").write_text(f"a,t\nx,04/{day:02}/2020\n")
    assert read(tmp_path, ["a", "t:day"]).shape == (1, 11)
