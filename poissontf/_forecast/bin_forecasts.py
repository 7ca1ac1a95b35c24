"""What a model expects of some time bins, on axes that may have new labels."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import CellSet
from poissontf._forecast.expectation import LEAST_MEAN, Expectation
from poissontf._forecast.predictor import Predictor
from poissontf._forecast.spread.counts import Spread
from poissontf._forecast.terms import Axes, Rows
from poissontf._forecast.unobserved import unobserved_in_bins
from poissontf._kernels import Block

_CACHED_ITEMS = 1 << 22


class BinForecasts:
    """The expected counts in some bins, and their spread. It satisfies `Expects`.

    Its axes are the model's modes, with one axis of these bins in place of the time axis's.

    Parameters
    ----------
    labels
        For each mode, the model's labels and then any new ones.
    starts, sizes
        Each bin's start, and how many usual bins' events it should hold.
    leads
        How far ahead each bin is forecast. By default those that the model holds are judged from
        both sides. With leads, it is quickest to ask for the bins in order.

    Attributes
    ----------
    modes, time
        The first mode behind each axis, and the position of the axis of bins.
    totals
        Each bin's expected events, those in its own unobserved cells included.
    """

    def __init__(
        self,
        predictor: Predictor,
        labels: Sequence[pd.Index],
        starts: Ints,
        sizes: Floats,
        leads: Ints | None = None,
    ) -> None:
        state = predictor.state
        self._predictor = predictor
        self._starts = starts
        self._shape = np.array([state.shape[mode] for mode in state.label_axes], np.int64)
        self.modes = sorted([*state.label_axes, predictor.axis.modes[0]])
        self.time = self.modes.index(predictor.axis.modes[0])
        self.unobserved = unobserved_in_bins(state, labels, starts, self.modes)
        self._leads = predictor.leads(starts) if leads is None else leads
        self._is_in_order = leads is not None
        is_observed = ~self.unobserved.slices[self.time]
        self.totals = predictor.totals(starts, self._leads) * sizes * is_observed
        self._timed_blocks = [
            block
            for block in self.unobserved.blocks
            if self.time in block.modes and len(block.modes) > 1
        ]
        n_cells = predictor.memory.values.size if predictor.memory else 0
        size = n_cells + int(self._shape.sum()) * (4 * state.weights.size + 16)
        self._n_cached = 1 + _CACHED_ITEMS // (size + 1)
        self.shares = lru_cache(self._n_cached)(self._find_shares)

    def with_totals(self, totals: Floats) -> Self:
        """The forecasts for the same bins with other totals. They share what is computed."""
        other = copy.copy(self)
        other.totals = totals
        return other

    def parts(self) -> Iterator[Flags]:
        """Divide the bins into parts whose `shares` can all be kept at once."""
        parts = self.groups // self._n_cached
        for part in range(parts.max(initial=0) + 1):
            yield parts == part

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        """The expected count in each row's observed cells."""
        totals = self.totals
        axes, labels, bins = self._split(rows, by)
        means = np.zeros(len(rows))
        if not axes and not self._timed_blocks:
            means += totals.sum() if bins is None else totals[bins]
        elif bins is None:
            for group, total in enumerate(np.bincount(self.groups, totals)):
                means += total * self.shares(group).at(labels, axes) if total else 0.0
        else:
            order = np.argsort(self.groups[bins], kind="stable")
            groups, firsts = np.unique(self.groups[bins[order]], return_index=True)
            for group, cases in zip(groups.tolist(), np.split(order, firsts[1:]), strict=False):
                means[cases] = totals[bins[cases]] * self.shares(group).at(labels[cases], axes)
        for column, axis in zip(labels.T, axes, strict=True):
            means[column == self._shape[axis]] /= self._predictor.mixture.n_new[axis]
        return np.where(self.unobserved.covers(rows, by), 0.0, np.maximum(means, LEAST_MEAN))

    def at_cells(self, coords: Ints) -> Floats:
        """The expected count in single cells."""
        return self.at(coords, range(coords.shape[1]))

    def total(self) -> float:
        """The expected count in all observed cells."""
        return float(self.at(np.zeros((1, 0), np.int64), ())[0])

    def busy_rows(self, by: Sequence[int]) -> Ints:
        """Distinct rows of known labels, among them all that expect at least one event."""
        axes = self.label_axes(by)
        if not axes:
            return np.arange(self._starts.size)[:, None]
        found = [np.zeros((0, len(by)), np.int64)]
        for group in np.unique(self.groups[self.totals > 0]).tolist():
            bins = np.flatnonzero(self.groups == group)
            largest = self.totals[bins].max() if self.time in by else self.totals.sum()
            shares = self.shares(group)
            rows = shares.busy_rows(axes, 1 / largest)
            rows = rows[(rows < self._shape[list(axes)]).all(axis=1)]
            if self.time in by:
                kept, chosen = np.nonzero(
                    np.outer(shares.at(rows, axes), self.totals[bins]) > 0.999
                )
                rows = np.insert(rows[kept], list(by).index(self.time), bins[chosen], axis=1)
            found.append(rows)
        return Rows.group(np.vstack(found))[0].coords

    def surprises(
        self, counts: Floats, means: Floats, rows: Ints, by: Sequence[int], is_upper: Flags
    ) -> tuple[Floats, Floats]:
        """Each row's `Spread.log_p` and its `Spread.deviations`."""
        unit = self._predictor.state.training.unit
        log_p, deviations = np.zeros((2, len(rows)))
        for cases, labels, spread in self._spreads(rows, by):
            found = counts[cases] / unit, means[cases] / unit, labels
            log_p[cases] = spread.log_p(*found, is_upper[cases])
            deviations[cases] = spread.deviations(*found)
        return log_p, deviations

    def band(
        self, level: float, means: Floats, rows: Ints, by: Sequence[int]
    ) -> tuple[Floats, Floats]:
        """The lowest and highest counts of an interval, widened to hold the mean."""
        unit = self._predictor.state.training.unit
        low, high = np.zeros((2, len(rows)))
        for cases, labels, spread in self._spreads(rows, by):
            low[cases], high[cases] = spread.band(level, means[cases] / unit, labels)
        return np.minimum(unit * low, means), np.maximum(unit * high, means)

    def dispersion(self, by: Sequence[int]) -> float:
        """The ratio of variance to mean that the usual errors of the first bin's rows amount to."""
        first = np.zeros((min(self._starts.size, 1), len(by)), np.int64)
        return next((spread.dispersion for *_, spread in self._spreads(first, by)), 1.0)

    def label_axes(self, by: Sequence[int]) -> Axes:
        """The positions that some axes have among the label axes, with time left out."""
        return tuple(axis - (axis > self.time) for axis in by if axis != self.time)

    def as_known(self, labels: Ints, axes: Axes) -> Ints:
        """Give all new labels the position beyond the model's. Columns are the first of `axes`."""
        return np.minimum(labels, self._shape[list(axes[: labels.shape[1]])])

    @cached_property
    def groups(self) -> Ints:
        """A number for each bin. Bins with one number have the same `shares`."""
        predictor = self._predictor
        own_cells = np.zeros(self._starts.size, np.int64)
        for block in self._timed_blocks:
            bins = block.coords[:, block.modes.index(self.time)]
            own_cells[bins] = bins + 1
        windows = np.array(list(map(predictor.held_out, self._starts, self._leads)), np.int64)
        phases = predictor.mixture.kernels.phases(self._starts)
        implied = predictor.history.implied_labels(self._starts)
        cycles = [*predictor.axis.phases(self._starts), *implied.values()]
        keys = np.column_stack([windows.reshape(-1, 2), self._leads, own_cells, phases, *cycles])
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def _find_shares(self, group: int) -> Expectation:
        predictor = self._predictor
        first = int(np.argmax(self.groups == group))
        start, lead = int(self._starts[first]), int(self._leads[first])
        is_incremental = self._is_in_order and group > 0 and start <= predictor.timeline.starts[-1]
        terms = predictor.shares.terms(start, predictor.held_out(start, lead), lead, is_incremental)
        unobserved = predictor.shares.never_observed
        own_blocks = []
        for modes, coords, _ in self._timed_blocks:
            column = modes.index(self.time)
            cells = np.delete(coords[coords[:, column] == first], column, axis=1)
            own_blocks += [Block(self.label_axes(modes), cells)] if len(cells) else []
        if own_blocks:
            unobserved = CellSet(unobserved.shape, [*unobserved.blocks, *own_blocks])
        return Expectation(terms, unobserved)

    def _split(self, rows: Ints, by: Sequence[int]) -> tuple[Axes, Ints, Ints | None]:
        """The rows' label axes, their labels `as_known`, and their bins if any."""
        axes = self.label_axes(by)
        columns = [column for column, axis in enumerate(by) if axis != self.time]
        labels = self.as_known(rows[:, columns], axes)
        return axes, labels, rows[:, list(by).index(self.time)] if self.time in by else None

    def _spreads(self, rows: Ints, by: Sequence[int]) -> Iterator[tuple[Flags, Ints, Spread]]:
        """Divide the rows by their spread; each part comes with its labels."""
        axes, labels, bins = self._split(rows, by)
        order = np.argsort(axes)
        axes, labels = tuple(sorted(axes)), labels[:, order]
        if bins is not None:
            leads, n_bins = self._leads[bins], 1
        else:
            n_bins = self._starts.size
            leads = self._leads[np.full(len(rows), n_bins // 2)]
        for lead in pd.unique(leads).tolist():
            cases = leads == lead
            yield cases, labels[cases], self._predictor.spread(lead, axes, n_bins)
