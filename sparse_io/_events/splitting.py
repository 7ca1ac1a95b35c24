"""Cells that list several labels, as a row for each label."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sparse_io._core.cells import Ints
from sparse_io._core.errors import InvalidDataError, show, warn
from sparse_io._core.table import Batch, Column, Nested, Several, encode_objects
from sparse_io._events.options import LIST_SEPARATOR

_EVENTS_AT_ONCE = 1 << 20


class Splitter:
    """Splits the columns in `separators`, and refuses lists in the others."""

    def __init__(self, names: Sequence[str], separators: Mapping[str, str]) -> None:
        self._names, self._separators = names, separators
        self._were_split: set[str] = set()
        self._doubts: dict[str, str] = {}

    def split(self, batch: Batch) -> Iterator[Batch]:
        """The batch's events. Two split columns give every pair of their labels."""
        lists = {}
        for position, (name, column) in enumerate(zip(self._names, batch.columns, strict=True)):
            self._check(name, column, batch)
            if name in self._separators:
                lists[position] = self._lists(name, column)
        if not lists or not batch.columns[0].codes.size:
            yield batch
            return
        per_row = [np.diff(starts)[batch.columns[p].codes + 1] for p, (_, starts) in lists.items()]
        parts = np.cumsum(np.prod(per_row, axis=0)) // _EVENTS_AT_ONCE
        for origins in np.split(np.arange(parts.size), np.flatnonzero(np.diff(parts)) + 1):
            picks: dict[int, Ints] = {}  # For each split column, every event's place in its labels.
            for position, (_, starts) in lists.items():
                cells = batch.columns[position].codes[origins] + 1
                sizes = starts[cells + 1] - starts[cells]
                origins, picks = (
                    np.repeat(origins, sizes),
                    {other: np.repeat(pick, sizes) for other, pick in picks.items()},
                )
                shifts = starts[cells] - (np.cumsum(sizes) - sizes)
                picks[position] = np.arange(origins.size) + np.repeat(shifts, sizes)
            columns = [
                lists[position][0].take(picks[position]) if position in lists else c.take(origins)
                for position, c in enumerate(batch.columns)
            ]
            yield Batch(columns, partial(_locate, batch, origins), origins)

    def absorb(self, later: Splitter) -> None:
        """Add what a splitter of later rows has seen."""
        self._were_split |= later._were_split
        self._doubts = later._doubts | self._doubts

    def report(self) -> None:
        """Warn of columns that seem to have another separator than the default."""
        for name, cell in self._doubts.items():
            if name not in self._were_split:
                other = "," if "," in cell else "|"
                warn(
                    f"Nothing in column {name!r} was split, as no cell holds {LIST_SEPARATOR!r}. "
                    f'If {show(cell)} lists several labels, give split={{"{name}": "{other}"}}.'
                )

    def _check(self, name: str, column: Column, batch: Batch) -> None:
        refused: list[tuple[type, str, str]] = [
            (Nested, "nested values", "Give it plain labels, or lists of them.")
        ]
        if name not in self._separators:
            refused.append((Several, "lists", f'For an event per label, give split="{name}".'))
        for kind, what, cure in refused:
            if column.holds(kind):
                is_kind = np.array([isinstance(cell, kind) for cell in column.distinct])
                place = batch.locate(int(column.per_row(is_kind, False).argmax()))
                raise InvalidDataError(f"Column {name!r} holds {what} (first: at {place}). {cure}")

    def _lists(self, name: str, column: Column) -> tuple[Column, Ints]:
        """The labels of the empty cell and then of each distinct one, and where each's start."""
        lists: list[list[object]] = [[None]]
        for cell in column.distinct:
            parts: Sequence[Any] = cell if isinstance(cell, tuple) else [cell]
            if isinstance(cell, str):
                parts = cell.split(self._separators[name])
                if self._separators[name] == LIST_SEPARATOR and ("," in cell or "|" in cell):
                    self._doubts.setdefault(name, cell)
            if len(parts) > 1:
                self._were_split.add(name)
            trimmed = (part.strip() or None if isinstance(part, str) else part for part in parts)
            lists.append([part for part in trimmed if pd.isna(part) is not True] or [None])
        labels = encode_objects(list(itertools.chain.from_iterable(lists)))
        return replace(labels, decimal=column.decimal), np.cumsum([0, *map(len, lists)])


def _locate(batch: Batch, origins: Ints, row: int) -> str:
    return batch.locate(int(origins[row]))
