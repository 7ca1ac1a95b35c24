"""FROSTT text: a line per nonzero with its indices and then its value.

The shape is written as a comment, which other readers of the format skip.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.csv

from sparse_io.cells import Floats, Ints, chunks
from sparse_io.checks import check_shape
from sparse_io.errors import InvalidDataError, plural, show, warn
from sparse_io.formats import streams
from sparse_io.formats.frostt_maps import read_maps
from sparse_io.tensor import SparseTensor

_SHAPE_COMMENT = re.compile(r"\s*#\s*shape\s*[:=]?\s*[(\[]?([0-9][0-9, x\t]*)[)\]]?\s*", re.I)
_BATCH_ROWS = 1 << 16


@dataclass(frozen=True)
class _Header:
    order: int
    first_line: int | None  # Of the entries; None if there are none.
    shape: tuple[int, ...] | None
    nnz: int | None


def read_frostt(path: Path, index_base: int | None, shape: Sequence[int] | None) -> SparseTensor:
    """Read a tensor, with labels if its folder has a map for each mode."""
    if index_base not in (None, 0, 1):
        raise InvalidDataError(f"index_base must be 0 or 1; got {show(index_base)}.")
    header = _read_header(path)
    declared = header.shape if shape is None else check_shape(shape)
    if declared is not None and len(declared) != header.order:
        raise InvalidDataError(
            f"The shape {declared} has {len(declared)} modes, but the lines of {path} have "
            f"{header.order} indices and a value."
        )
    coords, values = _read_entries(path, header)
    if header.nnz not in (None, values.size):
        raise InvalidDataError(
            f"The header of {path} promises {plural(header.nnz or 0, 'entry line')}, but there "
            f"are {values.size:,}. The file may be incomplete."
        )
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise InvalidDataError(
            f"The value is NaN or infinite in {plural(bad.size, 'line')} of {path} (first: "
            f"{values[bad[0]]} at line {_line_of(path, header, bad[0])}). Correct or remove them."
        )

    if index_base is None and header.shape is None:
        bases = [int(column.all()) for column in coords.T]
    else:
        bases = [1 if index_base is None else int(index_base)] * header.order
    _check_indices(path, header, coords, bases, declared)
    coords -= bases
    if index_base is None and 0 in bases:
        modes = ", ".join(f"mode{mode}" for mode, base in enumerate(bases) if base == 0)
        rest = " and the other modes as 1-based" if 1 in bases else ""
        warn(
            f"{path} has the index 0, so {modes} ({bases.count(0)} of {header.order} modes) "
            f"{'was' if bases.count(0) == 1 else 'were'} read as 0-based{rest}. "
            "To set the base for all modes, give index_base=0."
        )
    sizes = declared or tuple(int(column.max()) + 1 for column in coords.T)
    return SparseTensor(coords, values, sizes, *read_maps(path, sizes))


def write_frostt(tensor: SparseTensor, path: Path) -> None:
    """Write 1-based indices. Labels are not kept."""
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    with streams.create(path) as file:
        file.write(f"# shape: {' '.join(map(str, tensor.shape))}\n".encode())
        for rows in chunks(tensor.nnz, _BATCH_ROWS):
            columns = [*(tensor.coords[rows].T + 1), tensor.values[rows]]
            sink = pa.BufferOutputStream()
            pyarrow.csv.write_csv(pa.table(columns, names=[""] * len(columns)), sink, options)
            file.write(sink.getvalue())


def _lines(path: Path, start: int = 1) -> Iterator[tuple[int, str]]:
    with streams.open_text(path) as file:
        yield from itertools.islice(enumerate(file, 1), start - 1, None)


def _fields(line: str) -> list[str]:
    return line.partition("#")[0].replace("\x1a", "").split()


def _entry_lines(path: Path, start: int) -> Iterator[tuple[int, list[str]]]:
    return ((number, fields) for number, line in _lines(path, start) if (fields := _fields(line)))


def _read_header(path: Path) -> _Header:
    """Find the order and any declared shape: in a comment, or in lines above the entries."""
    shape = None
    rows: list[tuple[int, list[str]]] = []
    for number, line in _lines(path):
        if not rows and (match := _SHAPE_COMMENT.fullmatch(line)):
            shape = check_shape(map(int, re.findall("[0-9]+", match[1])))
        if fields := _fields(line):
            rows.append((number, fields))
            if len(rows) == 5:
                break
    if not rows:
        if shape is None:
            raise InvalidDataError(f"{path} has no entries.")
        return _Header(len(shape), None, shape, 0)

    first = rows[0][1]
    sizes = [[int(f) for f in row] if "".join(row).isdecimal() else [] for _, row in rows]
    sizes += [[]] * 4
    nnz, skipped = None, 0
    if first == ["sptensor"] and sizes[1] == [len(sizes[2])] and len(sizes[3]) == 1:
        shape, nnz, skipped = check_shape(sizes[2]), sizes[3][0], 4
    elif len(sizes[0]) in (1, 2) and sizes[0][0] == len(sizes[1]) > 1:  # "order [nnz]", sizes.
        shape, nnz, skipped = check_shape(sizes[1]), sizes[0][1] if sizes[0][1:] else None, 2
    elif first[0][0].isalpha() or (len(first) < 3 and shape is None):
        raise InvalidDataError(
            f"Line {rows[0][0]} of {path} is {show(' '.join(first))}, but a FROSTT line holds two "
            "or more indices and a value, separated by spaces. Start any other line with #."
        )
    # The usual width, so that a short first line is blamed and not the lines after it.
    widths = [len(row) for _, row in rows]
    width = max(widths, key=lambda width: (widths.count(width), width))
    order = max(width - 1, 2) if shape is None else len(shape)
    return _Header(order, rows[skipped][0] if skipped < len(rows) else None, shape, nnz)


def _read_entries(path: Path, header: _Header) -> tuple[Ints, Floats]:
    blocks: list[tuple[Ints, Floats]] = []
    if header.first_line is not None:
        try:
            blocks = list(_plain_blocks(path, header.order, header.first_line))
        except pa.ArrowInvalid:
            blocks = list(_loose_blocks(path, header.order, header.first_line))
    nnz = sum(values.size for _, values in blocks)
    coords, values = np.empty((nnz, header.order), dtype=np.int64), np.empty(nnz)
    while blocks:  # Each block is released once it is copied.
        start = nnz - blocks[-1][1].size
        coords[start:nnz], values[start:nnz] = blocks.pop()
        nnz = start
    return coords, values


def _plain_blocks(path: Path, order: int, start: int) -> Iterator[tuple[Ints, Floats]]:
    """The quick route, for lines with single spaces and no comments between them."""
    types = {str(mode): pa.int64() for mode in range(order)} | {"value": pa.float64()}
    reading = pyarrow.csv.ReadOptions(column_names=list(types), skip_rows=start - 1)
    parsing = pyarrow.csv.ParseOptions(delimiter=" ", quote_char=False)
    converting = pyarrow.csv.ConvertOptions(column_types=types, null_values=[])
    with streams.open_utf8(path) as stream:
        for block in pyarrow.csv.open_csv(stream, reading, parsing, converting):
            *indices, values = (column.to_numpy() for column in block.columns)
            yield np.column_stack(indices), values.copy()


def _loose_blocks(path: Path, order: int, start: int) -> Iterator[tuple[Ints, Floats]]:
    """Any spacing, comments anywhere, and indices written as floats."""
    lines = _entry_lines(path, start)
    while block := list(itertools.islice(lines, _BATCH_ROWS)):
        indices: list[int] = []
        values = []
        for number, fields in block:
            try:
                if len(fields) != order + 1:
                    _refuse_line(path, order, number, fields)
                indices.extend(map(_parse_index, fields[:-1]))
                values.append(_parse_number(fields[-1]))
            except ValueError:
                _refuse_line(path, order, number, fields)
        yield np.array(indices, dtype=np.int64).reshape(-1, order), np.array(values)


def _parse_number(text: str) -> float:
    if "_" in text:  # Python reads 1_0 as 10.
        raise ValueError(text)
    return float(text)


def _parse_index(text: str) -> int:
    number, limit = (int(text), 2**63) if text.isdecimal() else (_parse_number(text), 2**53)
    if not (abs(number) < limit and number == int(number)):
        raise ValueError(text)
    return int(number)


def _refuse_line(path: Path, order: int, number: int, fields: list[str]) -> NoReturn:
    if len(fields) != order + 1:
        problem = f"has {plural(len(fields), 'field')}, not {order} indices and a value"
        if len(fields) < order:
            problem += f": it ends before the index of mode{len(fields)}"
        elif len(fields) == order:
            problem += f": it lacks the value, or an index such as that of mode{order - 1}"
    else:
        problem = "has a value that is not a number"
        for mode in reversed(range(order)):
            try:
                _parse_index(fields[mode])
            except ValueError:
                problem = f"has an index for mode{mode} that is too large or not a whole number"
    raise InvalidDataError(
        f"Line {number} of {path}, {show(' '.join(fields))}, {problem}. Correct or remove it."
    ) from None


def _check_indices(
    path: Path, header: _Header, coords: Ints, bases: list[int], shape: Sequence[int] | None
) -> None:
    is_outside = coords < bases
    if shape is not None:
        is_outside |= coords > [size - 1 + base for size, base in zip(shape, bases, strict=True)]
    if not is_outside.any():
        return
    row, mode = divmod(int(is_outside.argmax()), header.order)
    index = coords[row, mode]
    if index < 0:
        problem = "indices cannot be negative"
    elif index == 0:
        problem = "the file is read as 1-based. If it is 0-based, give index_base=0"
    else:
        problem = f"the declared shape is {shape}. Correct the line, or give a larger shape"
    raise InvalidDataError(
        f"Line {_line_of(path, header, row)} of {path} has the index {index} in mode{mode} "
        f"(field {mode + 1}), but {problem}."
    )


def _line_of(path: Path, header: _Header, row: int) -> int:
    return next(itertools.islice(_entry_lines(path, header.first_line or 1), row, None))[0]
