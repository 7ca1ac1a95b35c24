import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject

from sparse_io import InvalidDataError, read
from sparse_io._formats import mat5

DENSE = np.zeros((2, 3, 256))
DENSE[0, 1, 254], DENSE[1, 2, 0] = 2, 5
CELLS = {"subs": np.uint8([[1, 2, 255], [2, 3, 1]]), "vals": [[2], [5]], "size": DENSE.shape}


def instance(name, fields):
    array = np.empty((1, 1), [(field, object) for field in fields])
    array[0, 0] = tuple(map(np.asarray, fields.values()))
    return MatlabObject(array, name)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"T": instance("sptensor", CELLS), "other": np.eye(2)}, DENSE),
        ({"T": instance("tensor", {"data": DENSE, "size": DENSE.shape})}, DENSE),
        ({"T": CELLS}, DENSE),
        (CELLS, DENSE),
        (
            {
                "y": np.ones((4, 1)),
                "note": "text",
                "list": np.array([["a", 1]], object),
                "X": DENSE,
            },
            DENSE,
        ),
        ({"S": scipy.sparse.csc_matrix(DENSE[:, :, 0])}, DENSE[:, :, 0]),
        ({"L": DENSE > 0}, DENSE > 0),
    ],
    ids=["sptensor", "tensor", "struct", "variables", "array", "sparse", "logical"],
)
def test_ways_of_storing_a_tensor(tmp_path, content, expected, compress):
    scipy.io.savemat(tmp_path / "x.mat", content, do_compression=compress)
    np.testing.assert_array_equal(read(tmp_path / "x.mat").to_dense(), expected)


def test_an_element_of_an_unknown_type_is_no_crash(save, tmp_path):
    scipy.io.savemat(path := tmp_path / "x.mat", {"X": np.eye(2)})
    whole, tag = path.read_bytes(), b"\x09\0\0\0\x20\0\0\0"
    assert whole.count(tag) == 1
    with pytest.raises(InvalidDataError, match=r"damaged.*type 8"):
        read(save(whole.replace(tag, b"\x08" + tag[1:]), "x.mat"))


def test_the_variables_are_those_that_scipy_finds(shared_data):
    paths = sorted(shared_data.rglob("*.mat"))
    assert paths
    for path in paths:
        ours = mat5.parse_variables(path.read_bytes(), lambda size: None)
        for name, _, _ in scipy.io.whosmat(path):
            theirs = scipy.io.loadmat(path)[name]
            if theirs.dtype.names:
                assert list(ours[name]) == list(theirs.dtype.names)
            elif theirs.dtype.kind in "iuf":
                np.testing.assert_array_equal(ours[name], theirs, strict=True)


def test_what_is_not_read(save, tmp_path):
    with pytest.raises(InvalidDataError, match=r"format 7\.3.*-v7"):
        read(save(b"MATLAB 7.3 MAT-file".ljust(600), "x.mat"))
    scipy.io.savemat(tmp_path / "x.mat", {"note": "text"})
    with pytest.raises(InvalidDataError, match="holds no tensor"):
        read(tmp_path / "x.mat")
    scipy.io.savemat(tmp_path / "x.mat", {"Z": np.eye(2) * 1j})
    with pytest.raises(InvalidDataError, match="complex"):
        read(tmp_path / "x.mat")
