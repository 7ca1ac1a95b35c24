"""What the text formats of tensors share: lines of numbers, and of a cell's indices and value."""

from __future__ import annotations

import itertools
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.csv

from sparse_io._arrays import Floats, Ints, chunks
from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._files import Block, Source, decode, numbered_lines, read_blocks
from sparse_io._tensor import SparseTensor, check_shape

Line = tuple[int, list[str]]

_BATCH_ROWS = 1 << 16
_COMMENT = re.compile(rb"#|//|^\s*(%|```)|\x1a")


def fields_of(line: bytes) -> list[str]:
    """The words of a line, without its comment."""
    return decode(_COMMENT.split(line, maxsplit=1)[0]).split()


def filled_lines(source: Source, first_line: int = 1) -> Iterator[Line]:
    """The lines that hold more than a comment."""
    for number, line in numbered_lines(source, first_line):
        fields = fields_of(line)
        if fields:
            yield number, fields


def whole_numbers(fields: Sequence[str]) -> list[int]:
    """The fields of a line of sizes; nothing for any other line."""
    are_sizes = all(field.isdecimal() and len(field) < 20 for field in fields)
    return list(map(int, fields)) if are_sizes else []


def parse_values(source: Source, line: Line) -> list[float]:
    """A line of finite numbers."""
    try:
        values = list(map(_parse_number, line[1]))
        if np.isfinite(values).all():
            return values
    except ValueError:
        pass
    refuse_line(source, line, "holds something other than finite numbers")


def refuse_line(source: Source, line: Line, problem: str) -> NoReturn:
    """Raise an error that quotes a line and says what is wrong with it."""
    raise InvalidDataError(
        f"Line {line[0]} of {source.name}, {show(' '.join(line[1]))}, {problem}. "
        "Correct or remove it."
    ) from None


class Lines:
    """Takes a file's lines in turn, saying what was expected where one is wrong."""

    def __init__(self, source: Source) -> None:
        self.source, self.number, self.n_taken = source, 0, 0
        self._lines = filled_lines(source)

    def take(self, expected: str) -> Line:
        """The next line that holds more than a comment."""
        line = next(self._lines, None)
        if line is None:
            raise InvalidDataError(
                f"{self.source.name} ends before {expected}. The file may be incomplete."
            )
        self.number = line[0]
        self.n_taken += 1
        return line

    def sizes(self, count: int, expected: str) -> list[int]:
        """A line of so many whole numbers."""
        line = self.take(expected)
        sizes = whole_numbers(line[1])
        if len(sizes) != count:
            refuse_line(self.source, line, f"should be {expected}")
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
            values.extend(parse_values(self.source, line))
            if len(values) > count:
                refuse_line(self.source, line, f"goes beyond the {count:,} values declared")
        return np.asarray(values)

    def check_end(self) -> None:
        """Refuse anything more."""
        line = next(self._lines, None)
        if line is not None:
            refuse_line(self.source, line, "follows all the values that were declared")


@dataclass(frozen=True)
class Layout:
    """What a header says of the entries, which start at `first_line`.

    `base` is the first index, where the format or the header fixes it.
    """

    order: int
    first_line: int
    shape: tuple[int, ...] | None = None
    nnz: int | None = None
    base: int | None = None
    has_values: bool = True

    @property
    def n_fields(self) -> int:
        """The fields in the line of an entry."""
        return self.order + 1 if self.has_values else self.order


def read_entries(
    source: Source, layout: Layout, check: Callable[[Ints, Floats], None] | None = None
) -> tuple[Ints, Floats, tuple[int, ...]]:
    """0-based coordinates, values and the shape. `check` first sees the numbers as they stand."""
    options = source.options
    options.check_order(layout.order, source.name)
    shape = layout.shape if options.shape is None else check_shape(options.shape)
    if shape is not None and len(shape) != layout.order:
        raise InvalidDataError(
            f"The shape {shape} has {len(shape)} modes, but the lines of {source.name} have "
            f"{layout.order} indices and a value."
        )
    coords, values = _read_all(source, layout)
    if layout.nnz not in (None, values.size):
        raise InvalidDataError(
            f"The header of {source.name} promises {plural(layout.nnz or 0, 'entry line')}, but "
            f"there are {values.size:,}. The file may be incomplete."
        )
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        raise InvalidDataError(
            f"The value is NaN or infinite in {plural(bad.size, 'line')} of {source.name} (first: "
            f"{values[bad[0]]} at line {_line_of(source, layout, bad[0])}). Correct or remove them."
        )
    if check is not None:
        check(coords, values)

    base = layout.base if options.index_base is None else int(options.index_base)
    if base is None:
        bases = _guess_bases(coords, shape if layout.shape else None)
    else:
        bases = [base] * layout.order
    _check_indices(source, layout, coords, bases, shape)
    coords -= bases
    if base is None and 0 in bases:
        modes = ", ".join(f"mode{mode}" for mode, first in enumerate(bases) if first == 0)
        rest = " and the other modes as 1-based" if 1 in bases else ""
        warn(
            f"{source.name} has the index 0, so {modes} ({bases.count(0)} of {layout.order} "
            f"modes) {'was' if bases.count(0) == 1 else 'were'} read as 0-based{rest}. "
            "To set the base for all modes, give index_base=0."
        )
    return coords, values, shape or tuple(int(column.max()) + 1 for column in coords.T)


def write_entries(tensor: SparseTensor, file: IO[bytes], base: int = 1) -> None:
    """A line per nonzero."""
    for rows in chunks(tensor.nnz, _BATCH_ROWS):
        write_columns([*(tensor.coords[rows].T + base), tensor.values[rows]], file)


def write_columns(columns: Sequence[Ints | Floats], file: IO[bytes]) -> None:
    """Numbers with spaces between them, each with the digits that give it back exactly."""
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    pyarrow.csv.write_csv(pa.table(list(columns), names=[""] * len(columns)), sink, options)
    file.write(sink.getvalue())


def _guess_bases(coords: Ints, shape: Sequence[int] | None) -> list[int]:
    """Each mode's first index. A file with a header is 0-based as a whole or not at all."""
    if shape is None:
        return [1 if column.all() else 0 for column in coords.T]
    is_one_based = coords.all() or (coords >= shape).any()
    return [1 if is_one_based else 0] * len(shape)


def _read_all(source: Source, layout: Layout) -> tuple[Ints, Floats]:
    parts = []
    for block in read_blocks(source, layout.first_line):
        try:
            parts.append(_parse_plain(block.data, layout))
        except pa.ArrowInvalid:
            parts.append(_parse_loose(source, block, layout))
    nnz = sum(values.size for _, values in parts)
    coords, values = np.empty((nnz, layout.order), dtype=np.int64), np.empty(nnz)
    while parts:  # Each part is released once it is copied.
        start = nnz - parts[-1][1].size
        coords[start:nnz], values[start:nnz] = parts.pop()
        nnz = start
    return coords, values


def _parse_plain(data: bytes, layout: Layout) -> tuple[Ints, Floats]:
    """The fast path, for lines with single spaces or tabs and no comments between them."""
    types = {str(mode): pa.int64() for mode in range(layout.order)}
    if layout.has_values:
        types["value"] = pa.float64()
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data.replace(b"\t", b" ").replace(b" \n", b"\n")),
        pyarrow.csv.ReadOptions(use_threads=False, column_names=list(types)),
        pyarrow.csv.ParseOptions(delimiter=" ", quote_char=False),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=[]),
    )
    columns = [column.to_numpy() for column in table.columns]
    values = columns.pop().copy() if layout.has_values else np.ones(table.num_rows)
    return np.column_stack(columns), values


def _parse_loose(source: Source, block: Block, layout: Layout) -> tuple[Ints, Floats]:
    """Any spacing, comments anywhere, and indices written as floats."""
    indices: list[int] = []
    values, order = [], layout.order
    for number, fields in enumerate(map(fields_of, block.data.splitlines()), block.line):
        try:
            if len(fields) == layout.n_fields:
                indices.extend(map(_parse_index, fields[:order]))
                values.append(_parse_number(fields[-1]) if layout.has_values else 1.0)
            elif fields:
                raise ValueError
        except ValueError:
            refuse_line(source, (number, fields), _problem(fields, layout))
    return np.array(indices, dtype=np.int64).reshape(-1, order), np.array(values)


def _parse_number(word: str) -> float:
    if "_" in word:  # Python reads 1_0 as 10.
        raise ValueError(word)
    return float(word)


def _parse_index(word: str) -> int:
    number = int(word) if word.isdecimal() else _parse_number(word)
    limit = 2**63 if isinstance(number, int) else 2**53  # Larger floats are not exact.
    if not (abs(number) < limit and number == int(number)):
        raise ValueError(word)
    return int(number)


def _problem(fields: list[str], layout: Layout) -> str:
    order = layout.order
    if len(fields) != layout.n_fields:
        problem = f"has {plural(len(fields), 'field')}, not {order} indices"
        if layout.has_values:
            problem += " and a value"
        if len(fields) < order:
            return f"{problem}: it ends before the index of mode{len(fields)}"
        if len(fields) == order:
            return f"{problem}: it lacks the value, or an index such as that of mode{order - 1}"
        return problem
    for mode in range(order):
        try:
            _parse_index(fields[mode])
        except ValueError:
            return f"has an index for mode{mode} that is too large or not a whole number"
    return "has a value that is not a number"


def _check_indices(
    source: Source, layout: Layout, coords: Ints, bases: list[int], shape: Sequence[int] | None
) -> None:
    is_outside = coords < bases
    if shape is not None:
        is_outside |= coords > [size - 1 + base for size, base in zip(shape, bases, strict=True)]
    if not is_outside.any():
        return
    row, mode = divmod(int(is_outside.argmax()), layout.order)
    index = coords[row, mode]
    if index < 0:
        problem = "indices cannot be negative"
    elif index == 0:
        problem = "the file is read as 1-based. If it is 0-based, give index_base=0"
    else:
        problem = f"the declared shape is {shape}. Correct the line, or give a larger shape"
    raise InvalidDataError(
        f"Line {_line_of(source, layout, row)} of {source.name} has the index {index} in "
        f"mode{mode} (field {mode + 1}), but {problem}."
    )


def _line_of(source: Source, layout: Layout, row: int) -> int:
    return next(itertools.islice(filled_lines(source, layout.first_line), row, None))[0]
