"""The bins of new events and some before them, each forecast from those before it.

A count is ordinary anywhere between its forecast and that times either of two ratios. One is that
of the bin's total to its forecast, without the label that causes most of it. The other is that of
the total's forecast from four bins back to that from one, so that a recovery is no incident.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import Memory
from poissontf._events import NewEvents
from poissontf._forecast import (
    NEARLY_WHOLE,
    Axes,
    BinForecasts,
    Predictor,
    cells_in_held_bins,
    read_bin_sizes,
)
from poissontf._incidents.totals import BinTotals, KnownRows
from poissontf._state import ModelState
from poissontf._update import with_events
from sparse_io import InvalidDataError, plural

LEAST_BINS = 5
"""The bins with events that must come before one that is judged."""

_LEAST_REFERENCE = 2
_WARM_UP = 4
_LONGER_LEAD = 4
_EARLIER_BINS = 40
_MOST_EARLIER_BINS = 172  # A week of hours, and a few to begin with.
_MOST_WORK = 40_000_000  # The earlier bins beyond `_EARLIER_BINS`, times the cells in the memory.

_KNOWN_ROWS: WeakKeyDictionary[Predictor, KnownRows] = WeakKeyDictionary()


class TooLittleHistoryError(InvalidDataError):
    """Too few bins come before the events to tell what is ordinary."""


class Replay:
    """The bins to go through: `n_earlier` from the model's memory, and then those of the events.

    Attributes
    ----------
    starts
        Each bin's start.
    is_judged
        Which bins are the events', and have enough others before them.
    known
        The rows that have had events.
    """

    def __init__(self, state: ModelState, new: NewEvents, exposure: Any, closed: Any) -> None:
        own = Predictor.of(state)
        self._new = new
        self._unit = state.training.unit
        sizes, least_shares = _sizes_of_new_bins(own, new, exposure, closed)
        self.predictor = predictor = _with_all_but_the_last_bin(own, new, sizes, closed)
        timeline, memory = predictor.timeline, predictor.memory
        used = np.flatnonzero(np.bincount(memory.bins)) if memory else np.zeros(0, np.int64)
        n_before = int(np.count_nonzero(timeline.starts[used] < new.starts[-1]))
        if memory is None or n_before < LEAST_BINS:
            raise _too_little_history(n_before)
        self._memory = memory
        if predictor not in _KNOWN_ROWS:
            _KNOWN_ROWS[predictor] = KnownRows(predictor.state, memory)
        self.known = _KNOWN_ROWS[predictor]

        lead = max(int(own.leads(new.starts[:1])[0]), 1)
        earlier = _earlier_bins(predictor, memory, used[0] + lead, new.starts[0])
        is_late_enough = new.starts > timeline.starts[used[0]]
        is_kept = is_late_enough & (sizes > 0)
        self._new_bins = np.flatnonzero(is_kept)
        self._earlier = earlier
        self.n_earlier = earlier.size
        self.starts = np.append(timeline.starts[earlier], new.starts[is_kept])
        self.is_judged = self.starts > timeline.starts[used[LEAST_BINS - 1]]
        self.is_judged[: earlier.size] = False
        self.leads = np.maximum(predictor.leads(self.starts), 1)
        self.leads[: earlier.size] = lead
        # After an outage or a flood, a return to the level before it is no incident.
        near, far = (predictor.totals(self.starts, self.leads * k) for k in (1, _LONGER_LEAD))
        self._least = np.minimum(far / near, 1) * np.append(
            np.ones(earlier.size), least_shares[is_kept]
        )
        self._most = np.maximum(far / near, 1)
        sizes = np.append(timeline.sizes[earlier], sizes[is_kept])
        labels = new.labels_by_mode(predictor.state)
        self._forecasts = BinForecasts(predictor, labels, self.starts, sizes, self.leads)

    @property
    def reference_bins(self) -> list[int]:
        """The bins that show what is ordinary: the earlier ones, unless the events have more.

        The very first are left out, as the checks have yet to learn from them.
        """
        n_bins = self.n_earlier if 2 * self.n_earlier >= self.starts.size else self.starts.size
        if n_bins < _LEAST_REFERENCE:
            raise _too_little_history(n_bins)
        return list(range(min(_WARM_UP, n_bins // 4), n_bins))

    def totals(self, number: int) -> BinTotals:
        """Tabulate one of the bins."""
        coords, counts = self.cells(number)
        held_out = self.predictor.held_out(self.starts[number], int(self.leads[number]))
        by = self.known.tabulate(coords, counts, held_out.first, partial(self.expect, number))
        return BinTotals(by, (self._least[number], self._most[number]))

    def cells(self, number: int) -> tuple[Ints, Floats]:
        """A bin's observed cells on the label axes, and their counts."""
        new, memory = self._new, self._memory
        coords: Ints
        if number < self.n_earlier:
            is_inside = memory.bins == self._earlier[number]
            coords, values = (
                memory.coords[is_inside, :-1].astype(np.int64),
                memory.values[is_inside],
            )
        else:
            is_inside = new.coords[:, new.time] == self._new_bins[number - self.n_earlier]
            coords, values = new.label_coords(new.coords[is_inside]), new.values[is_inside]
        cells = np.insert(coords, self._forecasts.time, number, axis=1)
        is_observed = ~self._forecasts.unobserved.covers(cells)
        return coords[is_observed], values[is_observed] / self._unit

    def expect(self, number: int, rows: Ints, axes: Axes) -> Floats:
        """The forecast of some rows of a grouping in one of the bins."""
        time = self._forecasts.time
        by = [*(axis + (axis >= time) for axis in axes), time]
        return self._forecasts.at(np.c_[rows, np.full(len(rows), number)], by) / self._unit


def _sizes_of_new_bins(
    predictor: Predictor, new: NewEvents, exposure: Any, closed: Any
) -> tuple[Floats, Floats]:
    """How many usual bins' events each may hold, and the share of those that it must hold."""
    timeline = predictor.timeline
    scales, least_shares = read_bin_sizes(predictor.state, timeline, new.starts, exposure, closed)
    if len(new.source.bounds) < 2:  # A bin that the model holds only in part need not be whole now.
        positions = pd.Index(timeline.starts).get_indexer(pd.Index(new.starts))
        least_shares = least_shares * ((positions < 0) | (timeline.recorded[positions] >= 1))
    # Events are not spread evenly, so a part of a bin may hold none of them, or all.
    return scales, least_shares * (new.coverage >= 1)


def _with_all_but_the_last_bin(
    own: Predictor, new: NewEvents, sizes: Floats, closed: Any
) -> Predictor:
    """A predictor that remembers the events' bins too, as far as later ones need them."""
    state, memory = own.state, own.memory
    held, bins = state.held_bins, new.coords[:, new.time]
    n_forgotten = held.size if memory is None else memory.first
    is_added = (new.starts > held[-1]) & (new.starts < new.starts[-1])
    is_missing = is_added | np.isin(new.starts, held[:n_forgotten])
    if not is_missing[bins].any():
        return own
    if is_added[bins].any():
        exposure = {own.axis.column: _as_exposure(own, new.starts[is_added], sizes[is_added])}
        with warnings.catch_warnings(action="ignore"):
            state = with_events(state, _in_bins(new, is_added), 1.0, False, exposure, closed)
    coords, values = cells_in_held_bins(state, _in_bins(new, is_missing))
    if memory is not None:
        coords, values = np.vstack([memory.coords, coords]), np.append(memory.values, values)
    first = min(n_forgotten, int(coords[:, -1].min(initial=n_forgotten)))
    return Predictor(state, own.axis, Memory(coords.astype(np.int32), values, first))


def _as_exposure(predictor: Predictor, starts: Ints, sizes: Floats) -> Floats:
    """The exposure that gives bins these sizes."""
    return sizes / predictor.timeline.scales_of(starts, np.ones(starts.size))


def _in_bins(new: NewEvents, is_wanted: Flags) -> NewEvents:
    """The events of some of their bins."""
    is_kept = is_wanted[new.coords[:, new.time]]
    coords = new.coords[is_kept]
    coords[:, new.time] = (np.cumsum(is_wanted) - 1)[coords[:, new.time]]
    labels = [index[is_wanted] if k == new.time else index for k, index in enumerate(new.labels)]
    return replace(
        new,
        labels=labels,
        coords=coords,
        values=new.values[is_kept],
        starts=new.starts[is_wanted],
        coverage=new.coverage[is_wanted],
        schema=None,
    )


def _earlier_bins(predictor: Predictor, memory: Memory, first: int, before: int) -> Ints:
    """The latest whole bins before a time; a round of the longest cycle, if that is quick."""
    timeline = predictor.timeline
    is_whole = (timeline.recorded >= NEARLY_WHOLE) & (timeline.sizes > 0)
    positions = np.flatnonzero(is_whole & (timeline.starts < before))
    affordable = min(_MOST_WORK // memory.values.size, _MOST_EARLIER_BINS)
    count = max(_EARLIER_BINS, min(predictor.mixture.kernels.bins_per_round + _WARM_UP, affordable))
    return positions[positions >= first][-count:]


def _too_little_history(n_bins: int) -> TooLittleHistoryError:
    return TooLittleHistoryError(
        f"Alerts compare a bin with at least {LEAST_BINS} earlier ones, and the model remembers "
        f"{plural(n_bins, 'bin')} with events before these. Fit a longer log or a finer grain, and "
        "save the model with its memory; or use score."
    )
