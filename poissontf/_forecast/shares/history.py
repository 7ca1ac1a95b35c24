"""A model's past in the form that forecasts use: remembered counts, and components by time bin.

Counts are in events of the usual size. Axes are the model's label axes, and then time.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Floats, Ints
from poissontf._data import CellSet, Memory, intersect
from poissontf._forecast.phase_rates import PhaseRates
from poissontf._forecast.terms import Rows
from poissontf._forecast.timeline import Timeline
from poissontf._forecast.unobserved import observed_shares, unobserved_in_bins
from poissontf._kernels import Block, Pool, attribute, model_values
from poissontf._state import ModelState
from sparse_io import chunks

_BURST = (
    3.0  # A count is a burst as far as it is over so many times its combination's earlier ones.
)
_LEAST_BURST = 10.0
_BATCH = 1 << 17
_SMALL: Any = np.int32  # Half the memory of `Ints`, and enough for a `Memory`.
_TINY = 1e-12


class History:
    """The remembered cells, sorted by their combination of labels and then by time.

    Attributes
    ----------
    combinations
        The distinct combinations.
    rows, bins, counts
        Each cell's combination, bin and count. A cell that was unobserved in its bin has its mean.
    burst_cells, bursts
        The cells that lie far above all earlier ones of their combination, and by how much. That
        part is left out of `counts`.
    factors, loadings
        The model's factors on the label axes, and each component's events in each bin.
    observed
        The share of each component outside the cells that are `always_unobserved`.
    visible
        The share of each bin's events that its own unobserved cells leave.
    totals
        Each bin's events, and those that its own unobserved cells are thought to hold.
    """

    def __init__(self, state: ModelState, timeline: Timeline, memory: Memory | None) -> None:
        self.state = state
        self.timeline = timeline
        self.shape = tuple(state.shape[mode] for mode in state.label_axes)
        self.n_bins = timeline.starts.size
        unit, starts = state.training.unit, timeline.starts
        order = [*state.label_axes, timeline.axis.modes[0]]
        self._unobserved = unobserved_in_bins(state, state.labels, starts, order)
        time = len(self.shape)
        timeless = [block for block in self._unobserved.blocks if time not in block.modes]
        self.always_unobserved = CellSet([*self.shape, starts.size], timeless)

        weights, means = state.means()
        self.factors = [means[mode] for mode in state.label_axes]
        self.phase_rates = PhaseRates(state, timeline) if timeline.axis.cycles else None
        if self.phase_rates is None:
            self.loadings = means[order[-1]] * weights / unit
        else:
            self.loadings = self.phase_rates.loadings(starts) * timeline.sizes[:, None] / unit
        self.totals = timeline.totals / unit
        coords = np.zeros((0, time + 1), np.int64) if memory is None else memory.coords
        counts = np.zeros(0) if memory is None else memory.values / unit
        self._sort(coords, counts)
        self.is_remembered = np.bincount(self.bins, minlength=starts.size) > 0
        self.is_remembered[starts.size if memory is None else memory.first :] = True

        *self._observed_by_label, always = self._observed_shares(self.always_unobserved)
        self.observed = always[0]
        by_bin = self._observed_shares(self._unobserved)[-1] * ~self._unobserved.slices[-1][:, None]
        if self.phase_rates is not None:
            found = self.attributed(np.arange(self.counts.size), self.counts)[-1]
            self.loadings[self.is_remembered] = (found / by_bin.clip(_TINY))[self.is_remembered]
        self.visible = np.ones(starts.size)
        if len(timeless) < len(self._unobserved.blocks):
            self._fill_in_unobserved(by_bin / self.observed)
        self._set_bursts_aside()
        self.has_cells = (np.diff(self._bin_starts) > 0) & (self.totals > 0)

    def coords(self, cells: Ints | slice) -> Ints:
        """The labels and bins of some cells."""
        labels = self.combinations.coords.take(self.rows[cells], axis=0)
        coords = np.empty((len(labels), labels.shape[1] + 1), np.int64)
        for axis, column in enumerate([*labels.T, self.bins[cells]]):  # Far faster than stacking.
            coords[:, axis] = column
        return coords

    def cells_in(self, first: int, end: int) -> Ints:
        """The cells of the bins from the position `first` up to `end`."""
        low, high = self._bin_starts[np.clip([first, end], 0, self._bin_starts.size - 1)]
        return self._by_bin[low:high]

    def implied_labels(self, starts: Ints) -> dict[int, Ints]:
        """By axis, the only label that each bin can have: its weekday, say, if a bin is a day."""
        axis, schema = self.timeline.axis, self.state.training.schema
        specs = [schema.modes[mode] for mode in self.state.label_axes] if schema else []
        return {
            position: axis.phases_in(spec.cycle, starts)
            for position, spec in enumerate(specs)
            if spec.cycle and spec.column == axis.column and axis.lies_in_one_phase(spec.cycle)
        }

    def whole_counts(self, cells: Ints) -> Floats:
        """Some cells' counts with their bursts."""
        if not self.bursts.size:
            return self.counts[cells]
        nearest = np.minimum(np.searchsorted(self.burst_cells, cells), self.bursts.size - 1)
        return np.asarray(
            self.counts[cells] + self.bursts[nearest] * (self.burst_cells[nearest] == cells)
        )

    def attributed(self, cells: Ints, counts: Floats) -> list[Floats]:
        """Divide some cells' counts among the components: by label on each axis, and by bin.

        Those by label are scaled up for the cells that are always unobserved.
        """
        positive = [each + _TINY / len(each) for each in (*self.factors, self.loadings)]
        sums = [np.zeros(each.shape) for each in positive]
        with Pool(1) as pool:
            # Each batch costs a pass over the factors.
            for batch in chunks(cells.size, max(_BATCH, 2 * sum(map(len, positive)))):
                coords = self.coords(cells[batch])
                sums = list(map(np.add, sums, attribute(positive, coords, counts[batch], pool)))
        *by_label, by_bin = sums
        return [*map(np.divide, by_label, self._observed_by_label), by_bin]

    def _sort(self, coords: NDArray[Any], counts: Floats) -> None:
        n_bins = self.n_bins
        self.combinations, rows = Rows.group(coords[:, :-1])
        order = np.argsort(rows * n_bins + coords[:, -1])
        self.rows: Ints = rows[order].astype(_SMALL)
        self.bins: Ints = coords[order, -1].astype(_SMALL, copy=False)
        self.counts = counts[order]
        self.is_first = np.diff(self.rows, prepend=-1) > 0
        self._by_bin: Ints = np.argsort(self.bins, kind="stable").astype(_SMALL)
        self._bin_starts = np.append(0, np.cumsum(np.bincount(self.bins, minlength=n_bins)))

    def _observed_shares(self, unobserved: CellSet) -> list[Floats]:
        """The share of each component outside some blocks, for each label or bin of each axis."""
        factors = [*self.factors, np.full(self.loadings.shape, 1 / self.n_bins)]
        mask = unobserved.mask()
        with Pool(1) as pool:
            return [
                np.broadcast_to(observed_shares(factors, axis, mask, pool), factor.shape)
                for axis, factor in enumerate(factors)
            ]

    def _fill_in_unobserved(self, visible: Floats) -> None:
        """Give the cells of an outage their means, so that it lowers no other bin's forecast."""
        sizes = self.timeline.sizes[:, None]
        usual = (visible * self.loadings).sum(axis=0) / (visible * sizes).sum(axis=0).clip(_TINY)
        # A loading is trusted as far as its component was observed.
        self.loadings = visible * self.loadings + (1 - visible) * usual * sizes
        self.totals = self.totals + ((1 - visible) * self.loadings) @ self.observed
        self.visible = visible @ (usual * self.observed) / max(usual @ self.observed, _TINY)

        time = len(self.shape)
        known = Block(tuple(range(time)), self.combinations.coords)
        blocks = [b for b in self._unobserved.blocks if time in b.modes and len(b.modes) > 1]
        found = [np.zeros((0, time + 1), np.int64), *(intersect(known, b).coords for b in blocks)]
        cells = Rows.group(np.vstack(found))[0].coords
        cells = cells[self.is_remembered[cells[:, -1]]]
        means = model_values(np.ones(usual.size), [*self.factors, self.loadings], cells)
        self._sort(np.vstack([self.coords(slice(None)), cells]), np.append(self.counts, means))

    def _set_bursts_aside(self) -> None:
        # With each combination's counts lifted above those before it, one running maximum serves.
        lift = 64.0 * self.rows
        highest = np.exp2(np.maximum.accumulate(np.log2(1 + self.counts).clip(0, 63) + lift) - lift)
        limits = np.maximum(_BURST * np.roll(highest, 1), _LEAST_BURST)
        cells = self.burst_cells = np.flatnonzero((self.counts > limits) & ~self.is_first)
        self.bursts = self.counts[cells] - limits[cells]
        self.counts[cells] = limits[cells]
