"""The text format of the Tensor Toolbox, in its own, pyttb's, SparTen's and GenTen's dialects."""

from __future__ import annotations

import math
import re
from array import array
from pathlib import Path

import numpy as np

from sparse_io._core import (
    Floats,
    InvalidDataError,
    SparseTensor,
    as_tensor,
    check_shape,
    chunks,
    plural,
)
from sparse_io._formats import entries, streams
from sparse_io._formats.entries import Layout, Line
from sparse_io._formats.kruskal import Kruskal
from sparse_io._formats.streams import Source

KEYWORD = re.compile(r"(sptensor|ktensor|tensor|matrix|facmatrix)(?: indices-start-at-(zero|one))?")


def read_toolbox(source: Source, dialect: str | None) -> SparseTensor | Kruskal:
    """Read what the file's first word announces. `dialect` is a format's name, if one was given."""
    lines = Lines(source)
    first = lines.take("its first line")
    if (keyword := KEYWORD.fullmatch(" ".join(first[1]).lower())) is None:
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
    """GenTen's indices start at 0, and the others' at 1."""
    base = int(dialect != "genten")
    # pyttb cannot read fewer than two entry lines, so empty cells make up the number.
    spare = []
    if dialect == "pyttb" and tensor.nnz < 2:
        corners = dict.fromkeys([(0,) * len(tensor.shape), tuple(n - 1 for n in tensor.shape)])
        spare = [cell for cell in corners if list(cell) not in tensor.coords.tolist()]
        spare = spare[: 2 - tensor.nnz]
    with streams.create(path) as file:
        keyword = "sptensor" if base else "sptensor indices-start-at-zero"
        file.write(_header(keyword, tensor.shape) + b"%d\n" % (tensor.nnz + len(spare)))
        entries.write_entries(tensor, file, base)
        for cell in spare:
            file.write(" ".join([*(str(index + 1) for index in cell), "0\n"]).encode())


def write_ktensor(model: Kruskal, path: Path, dialect: str) -> None:
    """The weights on one line, and then each factor by rows."""
    weights, factors = model
    with streams.create(path) as file:
        file.write(_header("ktensor", tuple(map(len, factors))) + b"%d\n" % weights.size)
        entries.write_columns(list(weights[:, None]), file)
        for factor in factors:
            file.write(_header("facmatrix" if dialect == "genten" else "matrix", factor.shape))
            for rows in chunks(len(factor)):
                entries.write_columns(list(factor[rows].T), file)


def _header(keyword: str, shape: tuple[int, ...]) -> bytes:
    return f"{keyword}\n{len(shape)}\n{' '.join(map(str, shape))}\n".encode()


class Lines:
    """Takes a file's lines in turn, saying what was expected where one is wrong."""

    def __init__(self, source: Source) -> None:
        self.source, self.number, self.n_taken = source, 0, 0
        self._lines = entries.filled_lines(source)

    def take(self, expected: str) -> Line:
        """The next line that holds more than a comment."""
        if (line := next(self._lines, None)) is None:
            raise InvalidDataError(
                f"{self.source.name} ends before {expected}. The file may be incomplete."
            )
        self.number, self.n_taken = line[0], self.n_taken + 1
        return line

    def sizes(self, count: int, expected: str) -> list[int]:
        """A line of so many whole numbers."""
        line = self.take(expected)
        if len(sizes := entries.whole_numbers(line[1])) != count:
            entries.refuse_line(self.source, line, f"should be {expected}")
        return sizes

    def shape(self) -> tuple[int, ...]:
        """The order, and on the next line the sizes."""
        (order,) = self.sizes(1, "the number of modes")
        self.source.options.check_order(order, self.source.name)
        return check_shape(self.sizes(order, f"the sizes of {plural(order, 'mode')}"))

    def values(self, count: int) -> Floats:
        """So many numbers. Memory follows those that are there, and not the header's claim."""
        values = array("d")
        while len(values) < count:
            line = self.take(f"the last of {plural(count, 'value')}")
            values.extend(entries.parse_values(self.source, line))
            if len(values) > count:
                entries.refuse_line(self.source, line, f"goes beyond the {count:,} values declared")
        return np.asarray(values)

    def check_end(self) -> None:
        """Refuse anything more."""
        if (line := next(self._lines, None)) is not None:
            entries.refuse_line(self.source, line, "follows all the values that were declared")


def _read_model(lines: Lines, shape: tuple[int, ...]) -> Kruskal:
    source, above, factors = lines.source, list[float](), list[Floats]()
    for mode, size in enumerate(shape):
        while (line := lines.take(f"the factor of mode{mode}"))[1][0] not in (
            "matrix",
            "facmatrix",
        ):
            if factors:
                entries.refuse_line(source, line, "should be the word matrix, to start a factor")
            above += entries.parse_values(source, line)
        own = lines.shape()
        if own != (expected := (size, factors[0].shape[1] if factors else own[1])):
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
