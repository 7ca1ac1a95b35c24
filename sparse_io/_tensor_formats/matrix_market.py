"""Matrix Market, on the parser of the other text formats, which names the line of a fault."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from sparse_io._errors import InvalidDataError
from sparse_io._files import Source, create_file, decode, numbered_lines
from sparse_io._tensor import SparseTensor, as_tensor, check_shape
from sparse_io._tensor_formats import entries
from sparse_io._tensor_formats.entries import Layout, Lines

_MIRRORS = {"general": 0.0, "symmetric": 1.0, "hermitian": 1.0, "skew-symmetric": -1.0}


def read_matrix_market(source: Source) -> SparseTensor:
    """Read a real matrix. A symmetric one gets both its halves."""
    number, banner = next(
        ((n, line) for n, line in numbered_lines(source) if line.strip()), (1, b"")
    )
    match words := decode(banner).lower().split():
        case [
            "%%matrixmarket",
            "matrix",
            "coordinate" | "array" as storage,
            "real" | "double" | "integer" | "unsigned-integer" | "pattern" as field,
            symmetry,
        ] if symmetry in _MIRRORS:
            mirror, lines = _MIRRORS[symmetry], Lines(source)
        case _:
            problem = "should be like '%%MatrixMarket matrix coordinate real general', not complex"
            entries.refuse_line(source, (number, words), problem)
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
    else:
        n, skipped = shape[0], int(mirror < 0)
        values = lines.values((n - skipped) * (n + 1 - skipped) // 2 if mirror else n * shape[1])
        lines.check_end()
        if not mirror:
            return as_tensor(values.reshape(shape, order="F"))
        coords = np.column_stack(np.triu_indices(n, skipped)[::-1])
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


def write_matrix_market(tensor: SparseTensor, path: Path, format: str) -> None:
    """Write a general matrix by its nonzeros."""
    if len(tensor.shape) != 2:
        raise InvalidDataError(
            f"Matrix Market holds two modes, and the tensor has {len(tensor.shape)}. Write .tns, "
            ".npz or .parquet instead."
        )
    are_whole = (tensor.values == np.rint(tensor.values)).all() and (abs(tensor.values) < 1e9).all()
    with create_file(path) as file:
        file.write(
            b"%%%%MatrixMarket matrix coordinate %s general\n"
            % (b"integer" if are_whole else b"real")
        )
        file.write(b"%d %d %d\n" % (*tensor.shape, tensor.nnz))
        entries.write_entries(tensor, file)
