import numpy as np
import pytest
import scipy.io
import scipy.sparse

from sparse_io import InvalidDataError, read, write

SQUARE = np.array([[1.5, 0, 2], [0, 0, -3], [7, 0, 0]])
MATRICES = {"general": SQUARE[:2], "symmetric": SQUARE + SQUARE.T}
MATRICES["skew-symmetric"] = SQUARE - SQUARE.T
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("storage", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("symmetry", MATRICES)
def test_we_read_what_scipy_writes(tmp_path, storage, symmetry):
    scipy.io.mmwrite(tmp_path / "x.mtx", storage(MATRICES[symmetry]), symmetry=symmetry)
    np.testing.assert_array_equal(read(tmp_path / "x.mtx").to_dense(), MATRICES[symmetry])


@pytest.mark.parametrize("matrix", [SQUARE / 7, SQUARE * 2], ids=["real", "integer"])
def test_scipy_reads_what_we_write(tmp_path, matrix):
    write(matrix, tmp_path / "x.mtx")
    np.testing.assert_array_equal(scipy.io.mmread(tmp_path / "x.mtx").toarray(), matrix)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "not complex"),
        (BANNER + "2 2 1\n0 1 1\n", "Line 3 .* index 0"),
        (BANNER + "2 2 2\n1 1 1\n", "may be incomplete"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both sides"),
    ],
)
def test_errors(save, content, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content, "x.mtx"))


def test_three_modes_are_refused(tmp_path):
    with pytest.raises(InvalidDataError, match="holds two modes"):
        write(np.ones((1, 1, 1)), tmp_path / "x.mtx")
    assert not list(tmp_path.iterdir())
