import numpy as np
import pytest
import pyttb

from sparse_io import InvalidDataError, SparseTensor, read, write

DENSE = np.arange(24.0).reshape(2, 3, 4) / 7


@pytest.mark.parametrize("name", ["x.sptensor", "x.txt"])
@pytest.mark.parametrize(
    "X",
    [
        SparseTensor(np.argwhere(DENSE), DENSE[DENSE > 0], (2, 3, 5)),
        SparseTensor([[1, 0, 2]], [3], (4, 3, 12)),
        SparseTensor([[0, 0]], [3], (2, 2)),
    ],
    ids=["many", "one", "corner"],
)
def test_pyttb_reads_what_we_write(tmp_path, name, X):
    write(X, tmp_path / name)
    np.testing.assert_array_equal(pyttb.import_data(str(tmp_path / name)).double(), X.to_dense())


@pytest.mark.parametrize("kind", ["sptensor", "tensor", "matrix"])
def test_we_read_what_pyttb_writes(tmp_path, kind):
    dense = DENSE[1] if kind == "matrix" else DENSE
    tensor = pyttb.tensor(dense)
    data = {"sptensor": tensor.to_sptensor(), "tensor": tensor, "matrix": dense}[kind]
    pyttb.export_data(data, str(tmp_path / "x.tns"))
    X = read(tmp_path / "x.tns", format="pyttb" if kind == "matrix" else None)
    np.testing.assert_array_equal(X.to_dense(), dense)


def test_a_matrix_with_a_value_per_line_needs_its_dialect(save):
    path = save("matrix\n2\n2 2\n1\n2\n3\n4\n", "x.txt")
    with pytest.raises(InvalidDataError, match=r'format="pyttb".*format="toolbox"'):
        read(path)
    assert read(path, format="pyttb").to_dense().tolist() == [[1, 2], [3, 4]]
    assert read(path, format="toolbox").to_dense().tolist() == [[1, 3], [2, 4]]


def test_gentens_indices_start_at_zero(save):
    body = "\n2\n3 3\n1\n1 2 5.0e+000\n"
    marked = save("// A note\nsptensor indices-start-at-zero" + body, "a.txt")
    assert read(marked).coords.tolist() == [[1, 2]]
    assert read(save("sptensor" + body, "b.txt"), format="genten").coords.tolist() == [[1, 2]]
    assert read(save("sptensor" + body, "b.txt")).coords.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sptensor\n3\n2 2\n1\n", "Line 3 .* the sizes of 3 modes"),
        ("sptensor\n2\n2 2\n2\n1 1 1\n", "promises 2 entry lines, but there are 1"),
        ("sptensor\n2\n2 2\n1\n1 3 1\n", "Line 5 .* index 3 in mode1"),
        ("tensor\n2\n99999999 99999999\n1\n", "ends before the last of"),
        ("tensor\n2\n1 2\n1\n2\n3\n", "Line 6 .* follows all the values"),
        ("ktensor\n2\n1 1\n1\n1\nmatrix\n2\n1 1\n1\nmatrix\n2\n1 1\n1\n", "holds a model.*load"),
    ],
)
def test_errors(save, content, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content, "x.txt"))


@pytest.mark.parametrize(("name", "format"), [("x.sptensor", None), ("x.txt", "tns")])
def test_only_a_named_dialect_orders_a_matrix(save, name, format):
    with pytest.raises(InvalidDataError, match="by rows or by columns"):
        read(save("matrix\n2\n2 2\n1\n2\n3\n4\n", name), format=format)
