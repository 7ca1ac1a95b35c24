import pickle
import pickletools
import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import InvalidDataError, SparseTensor, from_events


@st.composite
def entries(draw):
    sizes = st.sampled_from([1, 2, 5, 10**5, 2**31, 2**62, 2**63 - 1])
    shape = draw(st.lists(sizes, min_size=2, max_size=6))
    cell = st.tuples(*(st.sampled_from([0, size // 2, size - 1]) for size in shape))
    return shape, draw(st.lists(st.tuples(cell, st.integers(-2, 2)), max_size=40))


@pytest.mark.parametrize("arrange", [list, sorted])
@given(entries())
def test_cells_are_sorted_summed_and_nonzero(arrange, case):
    shape, rows = case[0], arrange(case[1])
    totals = Counter()
    for cell, value in rows:
        totals[cell] += value
    X = SparseTensor([cell for cell, _ in rows], [value for _, value in rows], shape)
    found = list(zip(map(tuple, X.coords.tolist()), X.values.tolist(), strict=True))
    assert found == sorted((cell, total) for cell, total in totals.items() if total)
    assert (X.shape, X.nnz) == (tuple(shape), len(found))


@pytest.mark.parametrize("shape", [(4, 5, 6), (2**20,) * 3, (2**40,) * 3])
def test_many_rows_match_a_dense_sum(shape):
    rng = np.random.default_rng(0)
    coords, values = rng.integers(0, (4, 5, 6), (100_000, 3)), rng.integers(-3, 4, 100_000)
    dense = np.zeros((4, 5, 6))
    np.add.at(dense, tuple(coords.T), values)
    X = SparseTensor(coords.astype(np.uint8), values, shape)
    np.testing.assert_array_equal(X.coords, np.argwhere(dense))
    np.testing.assert_array_equal(X.values, dense[dense != 0])


@pytest.mark.parametrize(
    ("dtype", "value"),
    [(np.int8, 100), (np.uint8, 200), (bool, 1), (np.float16, 60_000), (np.int64, 2**62)],
)
def test_duplicates_are_summed_in_a_wide_type(dtype, value):
    X = SparseTensor([[1, 0]] * 4 + [[0, 0]], np.full(5, value, dtype), (2, 2))
    assert X.values.tolist() == [value, 4 * value]


def test_python_integers_stay_exact():
    coords = np.array([[2**53 + 1, 0]], dtype=object)
    assert SparseTensor(coords, [1], (2**60, 1)).coords.tolist() == [[2**53 + 1, 0]]


@pytest.mark.parametrize("rows", [[[0, 0], [1, 1]], [[1, 1], [0, 0]]])
@pytest.mark.parametrize("width", [2, 2**62 + 1])
def test_the_callers_data_is_neither_changed_nor_shared(rows, width):
    coords, values, labels = np.array(rows), np.array([3.0, 3.0]), np.array([5, 6])
    X = SparseTensor(coords, values, (2, width), [labels, None])
    assert coords.tolist() == rows
    coords[:] = values[:] = labels[:] = 0
    assert X.coords.tolist() == [[0, 0], [1, 1]]
    assert (X.values.tolist(), X.labels[0].tolist()) == ([3, 3], [5, 6])


def test_it_is_read_only_even_after_pickling():
    X = SparseTensor([[0, 1]], [2], (1, 2), [["a"], None], ["who", "what"])
    for tensor in (X, pickle.loads(pickle.dumps(X))):
        for array in (tensor.coords, tensor.values):
            with pytest.raises(ValueError, match="WRITEABLE"):
                array.flags.writeable = True
        tensor.labels[0].name = "other"
        assert tensor.labels[0].name == "who"
        assert repr(tensor) == "<SparseTensor (who: 1 x what: 2), nnz=1, total=2>"


@pytest.mark.parametrize("size", [1000, 10**6, 10**9, 2**40])
def test_building_needs_under_50_bytes_per_nonzero(size):
    nnz = 300_000
    coords, values = np.random.default_rng(0).integers(0, size, (nnz, 3)), np.ones(nnz)
    coords[0], values[5] = coords[1], 0
    tracemalloc.start()
    try:
        SparseTensor(coords, values, (size,) * 3)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 32 * 0.99 < peak / nnz < 50


def test_labels_by_mode_name_and_by_default():
    X = SparseTensor([[0, 0]], [1], (2, 3), {"mode0": ["a", "b"]})
    assert X.mode_names == ("mode0", "mode1")
    assert X.labels[0].tolist() == ["a", "b"]
    pd.testing.assert_index_equal(X.labels[1], pd.RangeIndex(3, name="mode1"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coords": [[0, 1, 0], [0, 1, 1]]}, r"layout \(nnz, order\).*\(3, 2\).*coords\.T"),
        ({"coords": [[0, 0], [1, 2], [0, 1]]}, "Index 2 in row 1.*'mode1' of size 2.*0-based"),
        ({"coords": [[0, 0], [1, 1], [-1, 1]]}, "Index -1 in row 2.*'mode0'"),
        ({"coords": [[0, 0], [0.5, 1], [0, 1]]}, "whole numbers; row 1"),
        ({"coords": [[0, 0], [1], [0, 1]]}, "coords must be an array"),
        ({"values": [1, np.nan, np.inf]}, "NaN or infinite in 2 of 3 rows.*row 1.*Drop"),
        ({"values": [1, 2, 3j]}, "real numbers"),
        ({"values": np.array(["1", "2", "3"], dtype=object)}, "real numbers"),
        ({"values": np.ones((3, 2))}, r"shape \(nnz,\)"),
        ({"values": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, "masked.*fill"),
        ({"coords": [[1, 0]] * 3, "values": [1e308] * 3}, r"\(1, 0\) sum to more.*Rescale"),
        ({"shape": (2,)}, "at least 2 modes"),
        ({"shape": (2, 0)}, "size must be from 1"),
        ({"shape": (2, 2.5)}, "sequence of integers"),
        ({"mode_names": ["a", "a"]}, "2 different strings"),
        ({"mode_names": "ab"}, "2 different strings"),
        ({"mode_names": 5}, "2 different strings"),
        ({"labels": 5}, "one sequence per mode"),
        ({"labels": [["a", "b"]]}, "one sequence per mode: 2, not 1"),
        ({"labels": {"who": ["a", "b"]}}, "key 'who', but the modes are"),
        ({"labels": [["a"], None]}, "'mode0' has size 2 but 1 label"),
        ({"labels": [["a", "a"], None]}, "label 'a' more than once"),
        ({"labels": [{"a", "b"}, None]}, "a set, which has no order"),
        ({"labels": ["ab", None]}, "flat sequence"),
    ],
)
def test_bad_arguments(change, message):
    good = {"coords": [[0, 0], [1, 1], [0, 1]], "values": [1, 2, 3], "shape": (2, 2)}
    with pytest.raises(InvalidDataError, match=message):
        SparseTensor(**good | change)


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_a_pickle_keeps_everything_and_names_nothing_private(protocol):
    df = pd.DataFrame({"a": [7, None], "b": ["x", "y"], "t": ["2020-01-01", "2020-01-03"]})
    X = from_events(df, ["a", "b", "t:day"], missing="keep", tz="Asia/Tokyo", end="2021")
    data = pickle.dumps(X, protocol)
    Y = pickle.loads(data)
    words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
    assert {w.split()[0] for w in words if "sparse_io" in w} == {"sparse_io"}
    assert set(words).isdisjoint(SparseTensor.__slots__)
    assert (Y.shape, Y.mode_names, Y._schema) == (X.shape, X.mode_names, X._schema)
    np.testing.assert_array_equal(Y.to_dense(), X.to_dense())
    for ours, theirs in zip(X.labels, Y.labels, strict=True):
        pd.testing.assert_index_equal(ours, theirs)


def test_an_empty_tensor_of_a_huge_shape_is_pickled():
    X = pickle.loads(pickle.dumps(SparseTensor([], [], (2**62, 2**62))))
    assert (X.nnz, X.shape, X._schema) == (0, (2**62, 2**62), None)
