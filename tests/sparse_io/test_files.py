import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sparse_io import DataWarning, InvalidDataError, SparseTensor, read, write

SUFFIXES = [".tns", ".csv", ".tsv", ".parquet"]
VALUES = st.just(0.0) | st.floats(allow_nan=False, allow_infinity=False)


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(arrays(np.float64, array_shapes(min_dims=2, max_dims=4, max_side=3), elements=VALUES))
def test_any_tensor_round_trips_exactly(tmp_path_factory, suffix, dense):
    path = tmp_path_factory.getbasetemp() / f"any{suffix}"
    write(dense, path)
    np.testing.assert_array_equal(read(path).to_dense(), dense, strict=True)


@pytest.mark.parametrize("packing", ["", ".gz"])
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("cell", "shape"), [([0, 0], (1, 1)), ([1, 0, 2], (4, 3, 12))])
def test_one_nonzero_and_empty_last_slices(tmp_path, suffix, packing, cell, shape):
    path = tmp_path / f"x{suffix}{packing}"
    write(SparseTensor([cell], [3], shape), path)
    X = read(path)
    assert (X.shape, X.coords.tolist(), X.values.tolist()) == (shape, [cell], [3])
    assert path.read_bytes().startswith(b"\x1f\x8b") == bool(packing)


@pytest.mark.parametrize("suffix", [".tns", ".parquet"])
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
        ("x.dat", {}, 'Cannot tell the format.*format="tns"'),
        ("x.csv", {"format": "parqet"}, "Did you mean 'parquet'"),
        ("x.csv", {}, "name the columns.*The columns are 'a', 'b'"),
        ("x.csv", {"modes": ["a", "b"], "shape": (1, 1)}, r"for \.tns files"),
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
        (tmp_path, "a folder"),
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
    write(SparseTensor([[1, 0]], [7], (3, 4)), path := tmp_path / f"x{suffix}")
    X = read(path, **options)
    assert (X.shape, X.coords.tolist(), X.values.tolist()) == ((3, 4), [[1, 0]], [7])


def test_an_unused_column_of_counts_is_noted(save):
    path = save("a,b,Count\nx,y,5\n")
    with pytest.warns(DataWarning, match='as one event.*count="Count"'):
        assert read(path, ["a", "b"]).values.tolist() == [1]
    assert read(path, ["a", "b"], "count").values.tolist() == [5]
    assert read(path, ["a", "count"]).values.tolist() == [1]


def test_a_buffer_is_not_taken_for_paths():
    with pytest.raises(InvalidDataError, match="not an open file"):
        read(io.StringIO("a,b\nx,y\n"), ["a", "b"])
    with pytest.raises(InvalidDataError, match="path of a file to write"):
        write(np.eye(2), io.BytesIO())
