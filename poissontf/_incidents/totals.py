"""One time bin's counts and forecasts, summed in each way that incidents are looked for.

A *grouping* is a tuple of label axes: none for the bin's total, one for labels, two for pairs, or
all for cells. Counts are in events of the usual size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import Memory, is_new_combination, label_modes
from poissontf._forecast import Axes, Rows
from poissontf._state import ModelState

_LEAST_EXPECTED = 0.05  # An empty row that expects less is not listed.
_ENOUGH_FOR_A_RATIO = 5.0
_NEVER = np.iinfo(np.int32).max


class Totals(NamedTuple):
    """The rows of a grouping that have events in a bin, or might have had.

    Attributes
    ----------
    ids
        Each row's position among the `KnownRows`, or -1.
    is_new
        Whether it had no events in the bins that the forecast came from.
    """

    rows: Rows
    ids: Ints
    observed: Floats
    expected: Floats
    is_new: Flags


@dataclass(frozen=True, eq=False)
class BinTotals:
    """The `Totals` of each grouping in one bin.

    Attributes
    ----------
    ordinary_ratios
        The least and the most that the forecasts may be multiplied by without remark.
    """

    by: dict[Axes, Totals]
    ordinary_ratios: tuple[float, float]

    @property
    def all_axes(self) -> Axes:
        """The grouping of cells."""
        return max(self.by, key=len)

    def parents(self, axes: Axes, coarser: Axes) -> Ints:
        """For each row of a grouping, the row of a coarser one that it lies in."""
        if (axes, coarser) not in self._parents:
            coords = self.by[axes].rows.coords[:, [axes.index(axis) for axis in coarser]]
            self._parents[axes, coarser] = self.by[coarser].rows.find(coords)
        return self._parents[axes, coarser]

    def ratio(self, axes: Axes, row: int) -> float:
        """A row's events over its forecast, with one added to each."""
        totals = self.by[axes]
        return float((totals.observed[row] + 1) / (totals.expected[row] + 1))

    def nearest_ordinary(self, axes: Axes) -> Floats:
        """The count nearest to each row's that needs no explanation.

        That is its forecast, or its forecast times the `common_ratio`, or anything between.
        """
        totals, ratio = self.by[axes], self.common_ratio if axes else 1.0
        least, most = min(*self.ordinary_ratios, ratio), max(*self.ordinary_ratios, ratio)
        return np.clip(totals.observed, least * totals.expected, most * totals.expected)

    @cached_property
    def common_ratio(self) -> float:
        """The ratio of the bin's total to its forecast, as far as no single label causes it."""
        observed, expected = self.by[()].observed.sum(), self.by[()].expected.sum()
        ratios = [(observed + 1) / (expected + 1)]
        sign = np.sign(observed - expected)
        for axis in self.all_axes:
            labels = self.by[axis,]
            if labels.observed.size:
                top = np.argmax(sign * (labels.observed - labels.expected))
                others = expected - labels.expected[top]
                if others >= _ENOUGH_FOR_A_RATIO:
                    ratios.append((observed - labels.observed[top] + 1) / (others + 1))
        return float(max(min(ratios), 1.0) if sign > 0 else min(max(ratios), 1.0))

    @cached_property
    def _parents(self) -> dict[tuple[Axes, Axes], Ints]:
        return {}


class KnownRows:
    """The rows of each grouping that a memory holds, and the first bin of each.

    `named_axes` are the label axes that hold no times, such as hours of the day.
    """

    def __init__(self, state: ModelState, memory: Memory) -> None:
        self._state = state
        all_axes = tuple(range(len(state.label_axes)))
        named = label_modes(state.labels, state.training.schema)
        self.named_axes = [axis for axis in all_axes if state.label_axes[axis] in named]
        sizes = {len(all_axes), 2, 1, 0}
        self.groupings = [axes for n in sorted(sizes)[::-1] for axes in combinations(all_axes, n)]
        cells, groups = Rows.group(memory.coords[:, :-1].astype(np.int64))
        first_bins = np.full(len(cells), _NEVER, np.int32)
        np.minimum.at(first_bins, groups, memory.bins)
        n_bins = np.bincount(groups, minlength=len(cells))
        events = np.bincount(groups, memory.values, len(cells))

        self.rows: dict[Axes, Rows] = {}
        self._first_bins: dict[Axes, Ints] = {}
        self._has_recurred: dict[Axes, Flags] = {}
        for axes in self.groupings:
            rows, parents = cells.project(axes)
            firsts = np.full(len(rows), _NEVER, np.int32)
            np.minimum.at(firsts, parents, first_bins)
            if len(axes) == 1:  # A label with more events than the memory holds is older than it.
                whole = state.training.marginals[state.label_axes[axes[0]]][rows.coords[:, 0]]
                firsts[np.bincount(parents, events, len(rows)) < 0.999 * whole] = -1
            self.rows[axes] = rows
            self._first_bins[axes] = np.append(firsts, _NEVER)
            self._has_recurred[axes] = np.bincount(parents, n_bins, len(rows)) > 1

    def tabulate(
        self, coords: Ints, counts: Floats, n_seen: int, expect: Callable[[Ints, Axes], Floats]
    ) -> dict[Axes, Totals]:
        """Sum a bin's cells in each grouping. Its forecast comes from the first `n_seen` bins."""
        by: dict[Axes, Totals] = {}
        for axes in self.groupings:
            known, first_bins = self.rows[axes], self._first_bins[axes]
            others = known.coords[self._has_recurred[axes] & (first_bins[:-1] < n_seen)]
            rows, groups = Rows.group(np.vstack([coords[:, axes], others]))
            observed = np.bincount(groups[: counts.size], counts, len(rows)).astype(np.float64)
            expected = expect(rows.coords, axes)
            is_listed = (observed > 0) | (expected >= _LEAST_EXPECTED) | (not axes)
            listed = rows.coords[is_listed]
            ids = known.find(listed)
            is_new = first_bins[ids] >= n_seen
            is_new[ids < 0] = ~self._were_forgotten(listed[ids < 0], axes)
            by[axes] = Totals(Rows(listed), ids, observed[is_listed], expected[is_listed], is_new)
        return by

    def _were_forgotten(self, coords: Ints, axes: Axes) -> Flags:
        """Which of some rows that the memory lacks had events before it begins."""
        state, training = self._state, self._state.training
        modes = [state.label_axes[axis] for axis in axes]
        if len(modes) == 1:
            totals = np.append(training.marginals[modes[0]], 0.0)
            return np.asarray(totals[np.minimum(coords[:, 0], totals.size - 1)] > 0)
        if training.combinations is None or modes != label_modes(state.labels, training.schema):
            return np.zeros(len(coords), np.bool_)
        return ~is_new_combination(coords, training.combinations)
