"""Cells that list several labels, as a row for each label."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats, Ints
from sparse_io._errors import InvalidDataError, plural, quoted, show
from sparse_io._events.options import LIST_SEPARATOR
from sparse_io._tables import Batch, Column, LabelList, Nested, encode_objects

_EVENTS_AT_ONCE = 1 << 20
# The events that a batch may give: so many, and more for each row and each label that it lists.
_MOST_EVENTS, _EVENTS_PER_ROW, _EVENTS_PER_LABEL = 2_000_000, 1000, 100
# How Python, NumPy and JSON print a list, tuple or set of strings, or of several numbers.
_PRINTED_LIST = re.compile(
    r"""
    [\[{] (None,\ |nan,\ )* (['"]|np\.) [^;]* [\]}]
    | \( ['"][^;,]* , [^;]* \)
    | [\[({] \ * -?[0-9.]+ [,\ ] [-0-9.,\s]+ [\])}]
    """,
    re.VERBOSE,
)


class Splitter:
    """Splits the columns in `separators`, and refuses lists in the other `names`.

    A batch may have further columns after those.
    """

    def __init__(self, names: Sequence[str], separators: Mapping[str, str | None]) -> None:
        self._names, self._separators = names, separators
        self._were_split: set[str] = set()
        self._cells_with_other_separator: dict[str, str] = {}

    def split(self, batch: Batch) -> Iterator[Batch]:
        """The batch's events. Two split columns give every pair of their labels."""
        lists = {}
        for position, (name, column) in enumerate(zip(self._names, batch.columns, strict=False)):
            self._check(name, column, batch)
            if name in self._separators:
                lists[position] = self._lists(name, column, batch)
        if not lists or not batch.columns[0].codes.size:
            yield batch
            return
        per_row = [np.diff(starts)[batch.columns[p].codes + 1] for p, (_, starts) in lists.items()]
        n_events = np.prod(per_row, axis=0, dtype=np.float64)
        self._check_size(batch, n_events, sum(int(starts[-1]) for _, starts in lists.values()))
        part_of_row = np.cumsum(n_events) // _EVENTS_AT_ONCE
        for rows in np.split(np.arange(n_events.size), np.flatnonzero(np.diff(part_of_row)) + 1):
            yield _expand(batch, rows, lists)

    def merge(self, later: Splitter) -> None:
        """Add what a splitter of later rows has seen."""
        self._were_split |= later._were_split
        self._cells_with_other_separator = (
            later._cells_with_other_separator | self._cells_with_other_separator
        )

    def check_separators(self) -> None:
        """Refuse a column that seems to have another separator than the default."""
        for name, cell in self._cells_with_other_separator.items():
            if name not in self._were_split:
                other = "," if "," in cell else "|"
                raise InvalidDataError(
                    f"No cell of column {name!r} holds {LIST_SEPARATOR!r}, so none would be split. "
                    f"If {show(cell)} lists several labels, give "
                    f'split={{{quoted(name)}: "{other}"}}; if it is one, '
                    f'split={{{quoted(name)}: "{LIST_SEPARATOR}"}}.'
                )

    def _check_size(self, batch: Batch, n_events: Floats, n_labels: int) -> None:
        """Refuse pairs of long lists, which take time and memory far beyond the input's size."""
        limit = _MOST_EVENTS + _EVENTS_PER_ROW * n_events.size + _EVENTS_PER_LABEL * n_labels
        if n_events.sum() > limit:
            longest = batch.locate(int(n_events.argmax()))
            raise InvalidDataError(
                f"Splitting {' and '.join(map(repr, self._separators))} would turn "
                f"{plural(n_events.size, 'row')} into {n_events.sum():,.0f} events, above the "
                f"limit of {limit:,} ({n_events.max():,.0f} at {longest}). Remove the rows with "
                "such long lists, or split fewer columns."
            )

    def _check(self, name: str, column: Column, batch: Batch) -> None:
        refused: list[tuple[type, str, str]] = [
            (Nested, "nested values", "Give it plain labels, or lists of them.")
        ]
        if name not in self._separators:
            refused.append(
                (LabelList, "lists", f"For an event per label, give split={quoted(name)}.")
            )
        for kind, what, cure in refused:
            if column.holds(kind):
                place = _place(batch, column, [isinstance(cell, kind) for cell in column.distinct])
                raise InvalidDataError(f"Column {name!r} holds {what} (first: at {place}). {cure}")

    def _lists(self, name: str, column: Column, batch: Batch) -> tuple[Column, Ints]:
        """All labels of the empty cell and then of each distinct cell, and each list's offset."""
        lists: list[list[object]] = [[None]]
        for cell in column.distinct:
            parts: Sequence[Any] = list(cell) if isinstance(cell, tuple | frozenset) else [cell]
            if isinstance(cell, str):
                parts = cell.split(self._separators[name] or LIST_SEPARATOR)
                if _PRINTED_LIST.fullmatch(cell):
                    raise _printed_list(name, cell, _place(batch, column, column.distinct == cell))
                if self._separators[name] is None and ("," in cell or "|" in cell):
                    self._cells_with_other_separator.setdefault(name, cell)
            if len(parts) > 1:
                self._were_split.add(name)
            trimmed = (part.strip() or None if isinstance(part, str) else part for part in parts)
            lists.append([part for part in trimmed if pd.isna(part) is not True] or [None])
        labels = encode_objects(list(itertools.chain.from_iterable(lists)))
        return replace(labels, decimal=column.decimal), np.cumsum([0, *map(len, lists)])


def _expand(batch: Batch, rows: Ints, lists: Mapping[int, tuple[Column, Ints]]) -> Batch:
    """Repeat these rows for each label in their lists, one split column after the other."""
    origins = rows
    picks: dict[int, Ints] = {}  # For each split column, every event's place in its labels.
    for position, (_, starts) in lists.items():
        cells = batch.columns[position].codes[origins] + 1
        sizes = starts[cells + 1] - starts[cells]
        origins = np.repeat(origins, sizes)
        picks = {other: np.repeat(pick, sizes) for other, pick in picks.items()}
        shifts = starts[cells] - (np.cumsum(sizes) - sizes)
        picks[position] = np.arange(origins.size) + np.repeat(shifts, sizes)
    columns = [
        lists[position][0].take(picks[position]) if position in lists else column.take(origins)
        for position, column in enumerate(batch.columns)
    ]
    return Batch(columns, partial(_locate, batch, origins), batch.lines, origins)


def _printed_list(name: str, cell: str, place: str) -> InvalidDataError:
    return InvalidDataError(
        f"Column {name!r} holds lists that were turned into text, such as {show(cell)} at {place}. "
        f"Join their labels with {LIST_SEPARATOR!r} instead. Dask turns lists into text unless "
        'dask.config.set({"dataframe.convert-string": False}) is called before the frame is made.'
    )


def _place(batch: Batch, column: Column, is_chosen: Any) -> str:
    """The place of the first row that holds one of the chosen distinct values."""
    return batch.locate(int(column.per_row(np.asarray(is_chosen), False).argmax()))


def _locate(batch: Batch, origins: Ints, row: int) -> str:
    return batch.locate(int(origins[row]))
