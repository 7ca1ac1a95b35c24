"""The text format of the Tensor Toolbox, in its own, pyttb's, SparTen's and GenTen's dialects.

A file holds an sptensor, tensor, matrix or ktensor. A matrix with one value a line needs
`format="pyttb"` (by rows) or `format="toolbox"` (by columns, as MATLAB writes it). GenTen does not
mark its 0-based files, so they need `format="genten"`. pyttb needs two entries, so a tensor with
fewer is written with explicit zeros.
"""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from sparse_io._arrays import Floats, chunks
from sparse_io._errors import InvalidDataError, plural
from sparse_io._files import Source, create_file
from sparse_io._tensor import Kruskal, SparseTensor, as_tensor
from sparse_io._tensor_formats import entries
from sparse_io._tensor_formats.entries import Layout, Lines

_KEYWORD = re.compile(
    r"(sptensor|ktensor|tensor|matrix|facmatrix)(?: indices-start-at-(zero|one))?"
)


def read_toolbox(source: Source) -> SparseTensor | Kruskal:
    """Read what the file's first word announces."""
    # Only the caller can name the dialect, as an extension does not tell who wrote the file.
    dialect = source.format if source.format == source.options.format else None
    lines = Lines(source)
    first = lines.take("its first line")
    keyword = _KEYWORD.fullmatch(" ".join(first[1]).lower())
    if keyword is None:
        entries.refuse_line(source, first, "should be sptensor, tensor, ktensor or matrix")
    shape = lines.shape()
    if keyword[1] == "sptensor":
        (nnz,) = lines.sizes(1, "the number of nonzeros")
        base = {"zero": 0, "one": 1, None: 0 if dialect == "genten" else None}[keyword[2]]
        layout = Layout(len(shape), lines.number + 1, shape, nnz, base)
        return SparseTensor(*entries.read_entries(source, layout))
    if keyword[1] == "ktensor":
        return _read_model(lines, shape)

    before, values = lines.n_taken, lines.values(math.prod(shape))
    lines.check_end()
    by_rows, by_columns = values.reshape(shape), values.reshape(shape, order="F")
    if keyword[1] == "tensor":
        return as_tensor(by_columns)
    has_one_value_a_line = keyword[1] == "matrix" and lines.n_taken - before == values.size
    if has_one_value_a_line and dialect is None and not np.array_equal(by_rows, by_columns):
        raise InvalidDataError(
            f"The matrix in {source.name} has one value a line, so it may run by rows or by "
            'columns. Give format="pyttb" if pyttb wrote it (by rows), or format="toolbox" if '
            "MATLAB did (by columns)."
        )
    return as_tensor(by_columns if has_one_value_a_line and dialect == "toolbox" else by_rows)


def write_sptensor(tensor: SparseTensor, path: Path, dialect: str) -> None:
    """Write a line per nonzero. GenTen's indices start at 0, and the others' at 1."""
    base = 0 if dialect == "genten" else 1
    # pyttb cannot read fewer than two entry lines, so empty cells make up the number.
    spare = []
    if dialect == "pyttb" and tensor.nnz < 2:
        corners = dict.fromkeys([(0,) * len(tensor.shape), tuple(n - 1 for n in tensor.shape)])
        spare = [cell for cell in corners if list(cell) not in tensor.coords.tolist()]
        spare = spare[: 2 - tensor.nnz]
    with create_file(path) as file:
        keyword = "sptensor" if base else "sptensor indices-start-at-zero"
        file.write(_header(keyword, tensor.shape) + b"%d\n" % (tensor.nnz + len(spare)))
        entries.write_entries(tensor, file, base)
        for cell in spare:
            file.write(" ".join([*(str(index + 1) for index in cell), "0\n"]).encode())


def write_ktensor(model: Kruskal, path: Path, dialect: str) -> None:
    """Write the weights on one line, and then each factor by rows."""
    weights, factors = model
    with create_file(path) as file:
        file.write(_header("ktensor", tuple(map(len, factors))) + b"%d\n" % weights.size)
        entries.write_columns(list(weights[:, None]), file)
        for factor in factors:
            file.write(_header("facmatrix" if dialect == "genten" else "matrix", factor.shape))
            for rows in chunks(len(factor)):
                entries.write_columns(list(factor[rows].T), file)


def _header(keyword: str, shape: tuple[int, ...]) -> bytes:
    return f"{keyword}\n{len(shape)}\n{' '.join(map(str, shape))}\n".encode()


def _read_model(lines: Lines, shape: tuple[int, ...]) -> Kruskal:
    source = lines.source
    above: list[float] = []  # The numbers before the first factor: the rank and the weights.
    factors: list[Floats] = []
    for mode, size in enumerate(shape):
        while True:
            line = lines.take(f"the factor of mode{mode}")
            if line[1][0] in ("matrix", "facmatrix"):
                break
            if factors:
                entries.refuse_line(source, line, "should be the word matrix, to start a factor")
            above += entries.parse_values(source, line)
        own = lines.shape()
        expected = (size, factors[0].shape[1] if factors else own[1])
        if own != expected:
            raise InvalidDataError(
                f"Line {lines.number} of {source.name} gives the factor of mode{mode} the shape "
                f"{own}, where {expected} is expected. Correct the file."
            )
        factors.append(lines.values(math.prod(own)).reshape(own))
    lines.check_end()
    rank = factors[0].shape[1]
    if len(above) < rank or above[:-rank] not in ([], [rank]):  # Some files lack the rank.
        raise InvalidDataError(
            f"{source.name} has factors of rank {rank}, so its sizes should be followed by that "
            f"rank and {plural(rank, 'weight')}. Correct the file."
        )
    return Kruskal(np.array(above[-rank:]), factors)
