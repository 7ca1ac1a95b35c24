"""Running totals per cell, in memory that follows the distinct cells and not the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io._arrays import Floats, Ints, coalesce
from sparse_io._labels import merge_invisible_differences, union_labels
from sparse_io._tables import Column

_MERGE_ABOVE = 1 << 18


@dataclass(frozen=True)
class Cells:
    """Totals by cell. Coordinate 0 is the missing label, and `i + 1` is `labels[mode][i]`."""

    labels: list[pd.Index[Any]]
    coords: Ints
    totals: Floats

    @property
    def size(self) -> int:
        """A measure of the memory held."""
        return self.totals.size + sum(map(len, self.labels))


class Tally:
    """Sums batches, merging them whenever the unmerged ones outgrow the merged total."""

    def __init__(self) -> None:
        self._parts: list[Cells] = []
        self._unmerged = 0

    def add(self, columns: Sequence[Column], counts: NDArray[Any]) -> None:
        """Count one batch. A label is kept if a row has it, even with a count of 0."""
        columns = [column if column.is_categorical else column.only_used() for column in columns]
        indices = [np.add(column.codes, 1, dtype=np.int64) for column in columns]
        self._parts.append(_total([column.distinct for column in columns], indices, counts))
        self._unmerged += self._parts[-1].size
        if self._unmerged > max(self._parts[0].size, _MERGE_ABOVE):
            self.totals()

    def totals(self) -> Cells:
        """The totals so far, with labels in order of appearance."""
        parts = self._parts
        if len(parts) > 1:
            labels, indices = [], []
            for mode in range(len(parts[0].labels)):
                united, places = union_labels([part.labels[mode] for part in parts])
                moved = [
                    np.append(0, place + 1)[part.coords[:, mode]]
                    for part, place in zip(parts, places, strict=True)
                ]
                labels.append(united)
                indices.append(np.concatenate(moved))
            totals = np.concatenate([part.totals for part in parts])
            parts.clear()
            parts.append(_total(labels, indices, totals))
        self._unmerged = 0
        return parts[0]


def count_distinct(cells: Cells, n_modes: int) -> Cells:
    """How many labels of the last axis each cell of the first `n_modes` has; without that axis, 1.

    The spellings of a label are merged first, or a value would count once for each.
    """
    labels, indices = [], []
    for found, column in zip(cells.labels, cells.coords.T, strict=True):
        typed, (places,) = union_labels([found])
        merged, moves = merge_invisible_differences(typed)
        labels.append(merged)
        indices.append(np.append(0, moves[places] + 1)[column])
    coords = _total(labels, indices, np.ones(cells.totals.size)).coords
    return _total(labels[:n_modes], list(coords.T[:n_modes]), np.ones(len(coords)))


def _total(labels: list[pd.Index[Any]], indices: list[Ints], counts: NDArray[Any]) -> Cells:
    return Cells(labels, *coalesce(indices, counts, [len(index) + 1 for index in labels]))
