"""JSON Lines, and a JSON array of objects. Numbers are kept as they were typed.

Arrow's reader would convert them, and refuses arrays and a key whose type changes.
"""

from __future__ import annotations

import codecs
import dataclasses
import itertools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from sparse_io._errors import InvalidDataError, show
from sparse_io._files import Source, utf8_chunks
from sparse_io._tables import Batch, Column, LabelList, Table, Wanted, matching_columns
from sparse_io._text_tables import FieldEncoder

Record = dict[str, Any]
Keys = tuple[str, ...]

_BATCH_ROWS = 1 << 16
_DEEPEST = 8  # Levels of nested objects whose keys are columns.
_BETWEEN = re.compile(r"[\s,\[\]\ufeff\x1a\x1e]*")


class _Fraction(str):
    """Text that was a JSON number, in which a point can only be decimal."""


_DECODER = json.JSONDecoder(
    parse_float=_Fraction,
    parse_int=str,
    parse_constant=lambda word: None if word == "NaN" else word,
)


def open_json(source: Source, wanted: Wanted) -> list[Table]:
    """The file's one table. A column that comes from its folder's name is not looked for in it."""
    stored = [names for names in wanted if source.partition.keys().isdisjoint(names)]
    return [JsonTable(source, stored)]


class JsonTable:
    """Each object is a row. The keys of nested objects are joined by points."""

    is_text = True

    def __init__(self, source: Source, wanted: Wanted) -> None:
        """Reads until a name of each group in `wanted` has come up; without any, to the end."""
        self.name, self._source = source.name, source
        self._keys: dict[str, Keys] = {}
        for records, _ in _records(source):
            for record in records:
                self._add_keys(record, ())
            self.columns = list(self._keys)
            found = [any(matching_columns(self.columns, n) for n in names) for names in wanted]
            if found and all(found):
                break
        if not self._keys:
            raise InvalidDataError(f"{source.name} is empty: it holds no JSON object with a key.")
        self._is_zeek = "ts" in self._keys and not {"uid", "id.orig_h"}.isdisjoint(self._keys)

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows. An absent key is an empty cell."""
        names = [self.columns[position] for position in positions]
        fields = FieldEncoder(self.name, self._source.guesses)
        for cells, lines in self._cells(names):
            locate = partial(self._locate, lines)
            columns = [
                self._typed(name, column, fields.from_objects(column, locate))
                for name, column in zip(names, cells, strict=True)
            ]
            yield Batch(columns, locate, partial(np.array, lines, np.int64))
            cells.clear()  # Or they would be held while the next batch is read.
        fields.report()

    def _cells(self, names: Sequence[str]) -> Iterator[tuple[list[list[object]], list[int]]]:
        """For each batch, the cells of these columns and the line of each row."""
        cells: list[list[object]] = [[] for _ in names]
        lines: list[int] = []
        for records, first_lines in _records(self._source):
            lines += first_lines
            for name, column in zip(names, cells, strict=True):
                column += map(_getter(self._keys[name]), records)
            if len(lines) >= _BATCH_ROWS:
                yield cells, lines
                cells, lines = [[] for _ in names], []
        if lines:
            yield cells, lines

    def _typed(self, name: str, cells: Sequence[object], column: Column) -> Column:
        if column.holds(LabelList):
            cells = [part for cell in cells if isinstance(cell, list) for part in cell]
        if _Fraction not in map(type, cells):
            return column
        date_format = "epoch_s" if self._is_zeek and name == "ts" else None
        return dataclasses.replace(column, date_format=date_format, decimal=".")

    def _add_keys(self, record: Record, above: Keys) -> None:
        for key, value in record.items():
            if isinstance(value, dict) and len(above) < _DEEPEST:
                self._add_keys(value, (*above, key))
            else:
                keys = (*above, key)
                name = ".".join(keys).encode(errors="surrogatepass").decode(errors="replace")
                self._keys.setdefault(name, keys)

    def _locate(self, lines: Sequence[int], row: int) -> str:
        return f"line {lines[row]} of {self.name}"


def _getter(keys: Keys) -> Callable[[Record], object]:
    def get(value: Any) -> object:
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else None
        if isinstance(value, list):
            return [str(part) if isinstance(part, bool) else part for part in value]
        return str(value) if isinstance(value, bool) else value

    return get


def _records(source: Source) -> Iterator[tuple[list[Record], list[int]]]:
    """The objects that each piece of the file completes, and the lines on which they start."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    limit = source.options.max_line
    rest, line, n_open_arrays = "", 1, 0
    for chunk in itertools.chain(utf8_chunks(source), [None]):
        is_last = chunk is None
        content = rest + decoder.decode(chunk or b"", final=is_last)
        start = 0
        records, lines = [], []
        while True:
            gap = _BETWEEN.match(content, start)[0]  # type: ignore[index]
            if gap == "\n":  # The usual case, and faster than counting.
                line += 1
            else:
                line += gap.count("\n")
                n_open_arrays += gap.count("[") - gap.count("]")
            start += len(gap)
            if start == len(content):
                break
            if content[start] != "{":
                _refuse(source, line, f"holds {show(content[start:][:40])}, not a JSON object")
            try:
                record, end = _DECODER.raw_decode(content, start)
            except (json.JSONDecodeError, RecursionError) as error:
                if not is_last and len(content) - start <= limit:
                    break  # The rest of the object may be still to come.
                cause = getattr(error, "msg", "it is nested too deeply")
                if not is_last and "\n" not in content[start : start + limit]:
                    _refuse_length(source, line)
                _refuse(source, line, f"starts an object that is not valid JSON ({cause})")
            if end - start > limit:
                _refuse_length(source, line)
            records.append(record)
            lines.append(line)
            line += content.count("\n", start, end)
            start = end
        rest = content[start:]
        yield records, lines
    if n_open_arrays:
        _refuse(source, line, "ends the file with a JSON array that is not closed")


def _refuse(source: Source, line: int, problem: str) -> NoReturn:
    raise InvalidDataError(
        f"Line {line} of {source.name} {problem}. Correct or remove it; the file may be cut short."
    ) from None


def _refuse_length(source: Source, line: int) -> NoReturn:
    limit = source.options.max_line
    raise InvalidDataError(
        f"The object at line {line} of {source.name} is longer than the limit of {limit:,} "
        f"characters. If that is right, raise it, as in max_line={4 * limit}."
    ) from None
