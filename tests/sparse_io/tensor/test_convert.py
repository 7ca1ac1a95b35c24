import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse

from sparse_io import InvalidDataError, SparseTensor
from sparse_io._tensor.convert import as_tensor

DENSE = np.random.default_rng(0).poisson(0.6, (4, 3, 5)) * np.array([1, -1, 0.5, 2, 0])


@pytest.mark.parametrize("make", [np.array, np.asfortranarray, np.ma.array, np.ndarray.tolist])
def test_from_numpy(make):
    X = as_tensor(make(DENSE))
    np.testing.assert_array_equal(X.to_dense(), DENSE)
    assert X.nnz == np.count_nonzero(DENSE)
    assert as_tensor(X) is X


@pytest.mark.parametrize("make", [sparse.COO.from_numpy, sparse.DOK.from_numpy])
def test_from_pydata(make):
    np.testing.assert_array_equal(as_tensor(make(DENSE + 0.0)).to_dense(), DENSE)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
def test_from_scipy(layout, kind):
    matrix = getattr(scipy.sparse, f"{layout}_{kind}")(DENSE[0])
    np.testing.assert_array_equal(as_tensor(matrix).to_dense(), DENSE[0])


def test_scipy_duplicates_are_summed_wide_and_left_in_place():
    matrix = scipy.sparse.coo_array((np.int8([100, 100]), ([0, 0], [1, 1])), shape=(2, 2))
    assert as_tensor(matrix).values.tolist() == [200]
    assert matrix.data.tolist() == [100, 100]


def test_from_pyttb():
    pyttb = pytest.importorskip("pyttb")
    np.testing.assert_array_equal(as_tensor(pyttb.tensor(DENSE).to_sptensor()).to_dense(), DENSE)
    empty = as_tensor(pyttb.sptensor(shape=(2, 3)))
    assert (empty.shape, empty.nnz) == ((2, 3), 0)


def test_exports_are_equal_and_independent():
    X, matrix = as_tensor(DENSE), as_tensor(DENSE[0])
    np.testing.assert_array_equal(X.to_sparse().todense(), DENSE)
    np.testing.assert_array_equal(matrix.to_scipy().toarray(), DENSE[0])
    X.to_sparse().data[:] = matrix.to_scipy().data[:] = 9
    np.testing.assert_array_equal(X.to_dense(), DENSE)
    np.testing.assert_array_equal(matrix.to_dense(), DENSE[0])


@pytest.mark.parametrize("export", [SparseTensor.to_sparse, SparseTensor.to_dense])
def test_exports_that_cannot_hold_the_shape(export):
    with pytest.raises(InvalidDataError, match=r"cells.*Use \.coords and \.values"):
        export(SparseTensor([[0] * 5], [1], (10**5,) * 5))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (sparse.full((2, 2), 1.0), "fill value is 1.0.*todense"),
        (np.ma.array([[1, 2]], mask=[[0, 1]]), r"1 masked cell.*filled\(0\)"),
        (np.array([[1, np.nan]]), r"NaN or infinite in 1 cell.*\(0, 1\)"),
        (np.array([["a"]]), "real numbers"),
        (np.ones(3), "at least 2 modes"),
        ([[1, 2], [3]], "not a rectangular array"),
        (pd.DataFrame({"a": [1]}), "modes="),
        ("x.tns", r"read\('x.tns'\)"),
        ({}, "Cannot use a dict"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(InvalidDataError, match=message):
        as_tensor(given)


def test_masks_inside_lists_are_not_dropped():
    row = np.ma.array([1, 2], mask=[0, 1])
    with pytest.raises(InvalidDataError, match="2 masked cells"):
        as_tensor([[row, [3, 4]], [[5, 6], row]])


def test_a_dense_pyttb_tensor_is_read():
    pyttb = pytest.importorskip("pyttb")
    np.testing.assert_array_equal(as_tensor(pyttb.tensor(DENSE)).to_dense(), DENSE)
