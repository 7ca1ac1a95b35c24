import numpy as np
import pytest
import scipy.sparse
import sparse

from sparse_io import InvalidDataError, SparseTensor, read, write

MATRIX = np.array([[0, 2, 0], [5, 0, 0]])


@pytest.mark.parametrize(
    "writer",
    [
        *(
            lambda path, layout=layout: scipy.sparse.save_npz(
                path, scipy.sparse.coo_array(MATRIX).asformat(layout)
            )
            for layout in ("coo", "csr", "csc")
        ),
        lambda path: sparse.save_npz(path, sparse.COO(MATRIX)),
        lambda path: np.savez(path, counts=np.asfortranarray(MATRIX), names=["a", "b"]),
        lambda path: np.savez(path, coords=[[0, 1], [1, 0]], values=[2, 5], shape=(2, 3)),
    ],
    ids=["coo", "csr", "csc", "pydata", "dense", "cells"],
)
def test_other_libraries_files(tmp_path, writer):
    writer(tmp_path / "x.npz")
    np.testing.assert_array_equal(read(tmp_path / "x.npz").to_dense(), MATRIX)


def test_pydata_sparse_reads_what_we_write(tmp_path):
    write(SparseTensor([[0, 1], [1, 0]], [2, 5], (2, 3), [["a", "b"], None]), tmp_path / "x.npz")
    np.testing.assert_array_equal(sparse.load_npz(tmp_path / "x.npz").todense(), MATRIX)


def test_one_of_several_arrays_must_be_named(tmp_path):
    path = tmp_path / "x.npz"
    np.savez(path, train=MATRIX, test=2 * MATRIX)
    with pytest.raises(InvalidDataError, match=r"\['train', 'test'\].*variable=\"train\""):
        read(path)
    assert read(path, variable="test").values.sum() == 14
    with pytest.raises(InvalidDataError, match="Did you mean 'train'"):
        read(path, variable="trian")


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "x.npy", np.array([[{}]]))
    with pytest.raises(InvalidDataError, match="pickled objects"):
        read(tmp_path / "x.npy")


def test_a_fill_value_is_not_taken_for_zero(tmp_path):
    sparse.save_npz(tmp_path / "x.npz", sparse.COO.from_numpy(MATRIX, fill_value=2))
    with pytest.raises(InvalidDataError, match=r"fill value of .* is 2"):
        read(tmp_path / "x.npz")


def test_a_matrix_that_may_list_cells_must_be_named(tmp_path):
    np.savez(tmp_path / "x.npz", [[0, 1, 2], [1, 0, 1]], [5, 7])
    with pytest.raises(InvalidDataError, match=r'indices of cells.*variable="arr_0"'):
        read(tmp_path / "x.npz")
    assert read(tmp_path / "x.npz", variable="arr_0").shape == (2, 3)


def test_one_long_label_does_not_pad_the_others(tmp_path):
    labels = [*map(str, range(1000)), "x" * 10_000]
    write(SparseTensor([[0, 0]], [1], (1001, 1), [labels, None]), tmp_path / "x.npz")
    assert read(tmp_path / "x.npz").labels[0].tolist() == labels
    with np.load(tmp_path / "x.npz") as arrays:
        assert arrays["labels0"].nbytes < 20_000
