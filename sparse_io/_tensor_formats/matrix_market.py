"""Matrix Market, read with the parser of the other text formats.

`scipy.io.mmread` reads the value `1,5` as 1, cuts the fractions from a file marked "integer", and
doubles a symmetric matrix that lists both its halves, all without a word.

Files are 1-based, in the coordinate or the array form, and not complex. A symmetric matrix gets
both halves.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from sparse_io._arrays import Floats, Ints
from sparse_io._errors import InvalidDataError
from sparse_io._files import Source, create_file, decode, numbered_lines
from sparse_io._tensor import SparseTensor, as_tensor, check_shape
from sparse_io._tensor_formats import entries
from sparse_io._tensor_formats.entries import Layout, Lines

_BANNERS = ("%%matrixmarket", "%matrixmarket")  # Some collections of graphs have the latter.
_REAL_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
# The factor that gives an entry from the one across the diagonal.
_MIRRORS = {"general": 0.0, "symmetric": 1.0, "hermitian": 1.0, "skew-symmetric": -1.0}


def read_matrix_market(source: Source) -> SparseTensor:
    """Read a real matrix. A symmetric one gets both its halves."""
    storage, field, symmetry = _banner(source)
    mirror, lines = _MIRRORS[symmetry], Lines(source)
    if storage == "array":
        shape = check_shape(lines.sizes(2, "the numbers of rows and columns"))
    else:
        *sizes, nnz = lines.sizes(3, "the numbers of rows, columns and entries")
        shape = check_shape(sizes)
    if mirror and shape[0] != shape[1]:
        raise InvalidDataError(f"{source.name} is {symmetry} but not square. Correct its header.")

    if storage == "coordinate":
        layout = Layout(2, lines.number + 1, shape, nnz, base=1, has_values=field != "pattern")
        coords, values, shape = entries.read_entries(source, layout)
    elif mirror:
        coords, values = _lower_triangle(lines, shape[0], has_diagonal=mirror > 0)
    else:
        values = lines.values(shape[0] * shape[1])
        lines.check_end()
        return as_tensor(values.reshape(shape, order="F"))
    if mirror:
        rows, columns = coords.T
        if (rows < columns).any() and (rows > columns).any():
            raise InvalidDataError(
                f"{source.name} is {symmetry} but has entries on both sides of the diagonal. If "
                "it lists them all, write 'general' in its header."
            )
        coords = np.vstack([coords, coords[rows != columns, ::-1]])
        values = np.append(values, mirror * values[rows != columns])
    return SparseTensor(coords, values, shape)


def _banner(source: Source) -> tuple[str, str, str]:
    """The storage, the type of values and the symmetry that the first line names."""
    number, line = next(((n, line) for n, line in numbered_lines(source) if line.strip()), (1, b""))
    words = decode(line).lower().split()
    match words:
        case [banner, "matrix", "coordinate" | "array" as storage, field, symmetry]:
            if banner in _BANNERS and field in _REAL_FIELDS and symmetry in _MIRRORS:
                return storage, field, symmetry
    problem = "should be like '%%MatrixMarket matrix coordinate real general', not complex"
    entries.refuse_line(source, (number, words), problem)


def _lower_triangle(lines: Lines, size: int, has_diagonal: bool) -> tuple[Ints, Floats]:
    """The cells and values of a dense triangle that is written by columns."""
    side = size if has_diagonal else size - 1
    values = lines.values(side * (side + 1) // 2)
    lines.check_end()
    columns, rows = np.triu_indices(size, 0 if has_diagonal else 1)
    return np.column_stack([rows, columns]), values


def write_matrix_market(tensor: SparseTensor, path: Path, format: str) -> None:
    """Write a general matrix by its nonzeros."""
    if len(tensor.shape) != 2:
        raise InvalidDataError(
            f"Matrix Market holds two modes, and the tensor has {len(tensor.shape)}. Write .tns, "
            ".npz or .parquet instead."
        )
    are_whole = (tensor.values == np.rint(tensor.values)).all() and (abs(tensor.values) < 1e9).all()
    field = "integer" if are_whole else "real"
    with create_file(path) as file:
        file.write(f"%%MatrixMarket matrix coordinate {field} general\n".encode())
        file.write(b"%d %d %d\n" % (*tensor.shape, tensor.nnz))
        entries.write_entries(tensor, file)
