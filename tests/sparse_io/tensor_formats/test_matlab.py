import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject

import poissontf as ptf
from sparse_io import InvalidDataError, read
from sparse_io._events.options import EventOptions
from sparse_io._files.options import FileOptions
from sparse_io._reading.inputs import open_input
from sparse_io._tensor_formats import mat5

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
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"X": np.eye(2)})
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
                assert list(getattr(ours[name], "fields", ours[name])) == list(theirs.dtype.names)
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


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def integers(*numbers):
    return element(5, struct.pack(f"<{len(numbers)}i", *numbers))


def append_variable(path, flags, *parts):
    variable = element(14, b"".join([element(6, struct.pack("<II", flags, 0)), *parts]))
    path.write_bytes(path.read_bytes() + variable)


@pytest.mark.parametrize("as_object", [False, True])
def test_complex_values_are_read_whole(tmp_path, as_object):
    Z = np.array([[1 + 5j, 2 - 1j], [3j, 4]])
    stored = instance("tensor", {"data": Z, "size": Z.shape}) if as_object else Z
    scipy.io.savemat(tmp_path / "x.mat", {"Z": stored})
    with open_input(tmp_path / "x.mat", FileOptions(keeps_dense=True)) as files:
        np.testing.assert_array_equal(files.data(None, None, EventOptions()), Z)


@pytest.mark.parametrize("scale", [2, 2j])
def test_a_model_is_loaded_from_beside_its_data(tmp_path, scale):
    factors = np.empty(2, object)
    factors[:] = [np.array([[1.0], [2.0]]), np.array([[3.0], [4.0], [5.0]]) * scale]
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"X": CELLS, "M": {"lambda": 1.0, "u": factors}})
    model = ptf.load(path)
    found = model.factors[0] * model.weights @ model.factors[1].T
    np.testing.assert_allclose(found, factors[0] @ factors[1].T)
    with pytest.raises(InvalidDataError, match=r"\['X', 'M'\].*variable=\"X\""):
        read(path)


def test_unknown_cells_are_not_taken_for_zeros(tmp_path):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"X": CELLS | {"type": "incomplete"}})
    with pytest.raises(InvalidDataError, match=r"'X' of .*incomplete sptensor"):
        read(path)
    scipy.io.savemat(path, {"X": CELLS | {"type": "sparse"}})
    np.testing.assert_array_equal(read(path).to_dense(), DENSE)


def test_a_tensor_that_cannot_be_read_is_not_passed_over_for_a_matrix(tmp_path):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"A": np.eye(2)})
    append_variable(path, 17, *(element(1, name) for name in (b"s", b"MCOS", b"string")))
    assert read(path).shape == (2, 2)
    append_variable(path, 17, *(element(1, name) for name in (b"X", b"MCOS", b"sptensor")))
    with pytest.raises(InvalidDataError, match=r"'X' of .*'sptensor'.*export_data"):
        read(path)
    assert read(path, variable="A").shape == (2, 2)


def test_a_sparse_matrix_is_not_preferred_to_a_dense_array(tmp_path):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"X": DENSE, "W": scipy.sparse.eye(2).tocsc()})
    with pytest.raises(InvalidDataError, match=r"\['X', 'W'\].*variable="):
        read(path)


@pytest.mark.parametrize(
    "values",
    [
        element(2, bytes([0, 1, 1, 1])),
        element(9, bytes([0, 1, 1, 1])),
        element(9, struct.pack("<4d", 0, 1, 1, 1)),
    ],
    ids=["bytes", "bytes marked as doubles", "doubles"],
)
def test_a_stored_false_is_zero(tmp_path, values):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {})
    rows, pointers = integers(0, 1, 1, 0), integers(0, 2, 3, 4)
    append_variable(path, 0x205, integers(2, 3), element(1, b"x"), rows, pointers, values)
    assert read(path).to_dense().tolist() == [[0, 0, 1], [1, 1, 0]]
