"""JSON as a table: objects on lines, in an array, or in an array under a key of a page.

Numbers are kept as they were typed. Arrow's reader would convert them, and refuses arrays and a key
whose type changes.

In a page such as `{"meta": {...}, "results": [...]}`, the rows are those of the array with the
wanted keys. A file or folder may hold many pages, of any length and layout. Nested keys are joined
by points, as in `to.port`. A null, or a key that a row or a whole file lacks, is an empty cell.

A key inside a list of objects gives a list, for `split`: `authorships.author.display_name` is each
work's authors. Objects without that key are left out. Two columns from one list give every pair,
with a warning.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparse_io._errors import InvalidDataError, show, warn
from sparse_io._files import Source
from sparse_io._table_formats.json_stream import Fraction, JsonStream, Keys, Record
from sparse_io._tables import Batch, Column, LabelList, Table, Wanted
from sparse_io._text_tables import FieldEncoder, VaryingColumns, find_any

_BATCH_ROWS = 1 << 16
_DEEPEST = 8  # Levels of nested objects whose keys are columns.
_USUAL_ARRAYS = ("records", "results", "data", "items", "value", "events", "hits", "features")


def open_json(source: Source, wanted: Wanted) -> list[Table]:
    """The file's one table. A column that comes from its folder's name is not looked for in it."""
    stored = [names for names in wanted if source.partition.keys().isdisjoint(names)]
    return [JsonTable(source, stored)]


class JsonTable(VaryingColumns):
    """Each object is a row. The keys of nested objects, in lists too, are joined by points."""

    is_text = True

    def __init__(self, source: Source, wanted: Wanted) -> None:
        super().__init__(wanted)
        self.name, self._source = source.name, source
        self._below = _find_events(source, wanted)
        paths = _Paths()
        for number, (records, _) in enumerate(JsonStream(source).objects(self._below), 1):
            paths.add(records)
            # Ever less often, as there may be a key for each word of a text.
            if number.bit_count() == 1 and wanted and paths.count(wanted) == len(wanted):
                break
        self.columns = list(paths.keys)
        if not self.columns:
            if not self._below:
                raise InvalidDataError(f"{self.name} is empty: it holds no JSON object with a key.")
            self.columns = list(dict.fromkeys(names[-1] for names in wanted))  # A last page.
        self._keys = paths.keys
        self._is_zeek = "ts" in self._keys and not {"uid", "id.orig_h"}.isdisjoint(self._keys)
        self._note = paths.note_on_pairs(find_any(self.columns, names) for names in wanted)

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows. An absent key is an empty cell."""
        names = [self.columns[position] for position in positions]
        fields = FieldEncoder(self.name, self._source.guesses)
        for cells, lines in self._gather(names):
            locate = partial(self._locate, lines)
            columns = [
                self._typed(name, column, fields.from_objects(column, locate))
                for name, column in zip(names, cells, strict=True)
            ]
            yield Batch(columns, locate, partial(np.array, lines, np.int64))
            cells.clear()  # Or they would be held while the next batch is read.
        fields.report()
        if self._note:
            warn(self._note)

    def _gather(self, names: Sequence[str]) -> Iterator[tuple[list[list[object]], list[int]]]:
        """For each batch, the cells of these columns and the line of each row."""
        cells: list[list[object]] = [[] for _ in names]
        lines: list[int] = []
        for records, first_lines in JsonStream(self._source).objects(self._below):
            lines += first_lines
            for name, column in zip(names, cells, strict=True):
                keys = self._keys.get(name)
                column += _cells(records, keys) if keys else [None] * len(records)
            if len(lines) >= _BATCH_ROWS:
                yield cells, lines
                cells, lines = [[] for _ in names], []
        if lines:
            yield cells, lines

    def _typed(self, name: str, cells: Sequence[object], column: Column) -> Column:
        if column.holds(LabelList):
            cells = _flattened(cells)
        if Fraction not in map(type, cells):
            return column
        date_format = "epoch_s" if self._is_zeek and name == "ts" else None
        return dataclasses.replace(column, date_format=date_format, decimal=".")

    def _locate(self, lines: Sequence[int], row: int) -> str:
        return f"line {lines[row]} of {self.name}"


class _Paths:
    """The columns that some objects have, each with the keys that lead to it."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.keys: dict[str, Keys] = {}
        self._seen: set[Keys] = set()
        self._lists: set[Keys] = set()
        self.add(records)

    def add(self, records: Iterable[Record], above: Keys = ()) -> None:
        for record in records:
            for key, value in record.items():
                keys = (*above, key)
                if isinstance(value, dict) and len(above) < _DEEPEST:
                    self.add([value], keys)
                elif isinstance(value, list) and _has_objects(value) and len(above) < _DEEPEST:
                    self._lists.add(keys)
                    self.add((member for member in value if isinstance(member, dict)), keys)
                elif keys not in self._seen:
                    self._seen.add(keys)
                    name = ".".join(keys).encode(errors="surrogatepass").decode(errors="replace")
                    self.keys.setdefault(name, keys)

    def count(self, wanted: Wanted) -> int:
        """How many of the wanted columns are here."""
        columns = list(self.keys)
        return sum(1 for names in wanted if find_any(columns, names))

    def note_on_pairs(self, columns: Iterable[str | None]) -> str | None:
        """A warning if two columns come from one list, whose objects `split` mixes."""
        names = [name for name in dict.fromkeys(columns) if name and name in self.keys]
        for keys in sorted(self._lists):
            within = [name for name in names if self.keys[name][: len(keys)] == keys]
            if len(within) > 1:
                return (
                    f"{within[0]!r} and {within[1]!r} both come from the list "
                    f"{show('.'.join(keys))}. Split, they give every pair of a row's labels, and "
                    "not only the pairs that one object of the list holds."
                )
        return None


def _has_objects(values: list[Any]) -> bool:
    return dict in map(type, values)


def _find_events(source: Source, wanted: Wanted) -> Keys:
    """The keys of the array that holds the events; none if the file's own objects are those."""
    first, is_alone = JsonStream(source).first_object()
    arrays = dict(_arrays(first))
    if not arrays:
        return ()
    scores = {
        keys: (_Paths(members[:100]).count(wanted), keys[-1].lower() in _USUAL_ARRAYS, len(members))
        for keys, members in arrays.items()
    }
    best = max(scores, key=scores.__getitem__)
    (n_inside, is_usual, length), n_outside = scores[best], _Paths([first]).count(wanted)
    if n_inside != n_outside:
        return best if n_inside > n_outside else ()
    if n_inside:
        if is_alone and not is_usual:
            warn(
                f"{source.name} was read as one event, but each object in its array "
                f"{show('.'.join(best))} has those keys too. If those are the events, save the "
                "array by itself."
            )
        return best if is_alone and is_usual else ()
    has_labels = not all(isinstance(value, dict | list) for value in first.values())
    if is_usual:
        return best if is_alone or not has_labels else ()
    is_page = is_alone and len(arrays) == 1 and (length > 1 or not has_labels)
    return best if is_page or len(first) == len(best) == 1 else ()


def _arrays(record: Record, above: Keys = ()) -> Iterator[tuple[Keys, list[Record]]]:
    """The arrays that hold nothing but objects."""
    for key, value in record.items():
        if isinstance(value, dict) and len(above) < 2:
            yield from _arrays(value, (*above, key))
        elif isinstance(value, list) and set(map(type, value)) <= {dict}:
            yield (*above, key), value


def _cells(values: list[Any], keys: Keys) -> list[Any]:
    """What each value has under these keys. Past a list, that is a tuple.

    Unlike lists, tuples of text cost the garbage collector nothing.
    """
    kinds = set(map(type, values))
    if not keys:
        return values if kinds.isdisjoint({list, bool}) else list(map(_with_text_for_bools, values))
    if kinds <= {dict}:
        return _cells(list(map(dict.get, values, itertools.repeat(keys[0]))), keys[1:])
    cells: list[Any] = [None] * len(values)
    if dict in kinds:
        cells = _cells([value if type(value) is dict else {} for value in values], keys)
    if list in kinds:
        rows = [row for row, value in enumerate(values) if type(value) is list]
        members = [member for row in rows for member in values[row]]
        labels = _cells([member if type(member) is dict else {} for member in members], keys)
        is_flat, start = {list, tuple, type(None)}.isdisjoint(map(type, labels)), 0
        for row in rows:
            end = start + len(values[row])
            cells[row] = tuple(labels[start:end] if is_flat else _flattened(labels[start:end]))
            start = end
    return cells


def _flattened(cells: Sequence[Any]) -> list[Any]:
    lists = (cell if isinstance(cell, list | tuple) else [cell] for cell in cells)
    return [label for labels in lists for label in labels if label is not None]


def _with_text_for_bools(value: object) -> object:
    if isinstance(value, list):
        return [str(part) if isinstance(part, bool) else part for part in value]
    return str(value) if isinstance(value, bool) else value
