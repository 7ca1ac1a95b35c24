"""Refusing new events whose dates would pass off a long time as silent.

Between two events every bin counts as observed, so one wrong date makes a false outage. A silence
that the model's past makes implausible is believed only if `start` or `end` covers it.

`score`, `log_likelihood` and `update` refuse:

- Rows beyond a run of empty bins that should hold 20 events or more, and ten times as many as those
  rows. Not with `direction="excess"`; nor if the run is under four days, and the rows hold over 2%
  of their own bins' usual events.
- A silence of over 60 days that outlasts the model's own span. `transform` refuses it too.

`update` also refuses:

- A lone cell in the last bin, after a busy bin or a week's pause; unless the log just ends early in
  that bin.
- A batch of up to three cells with under a tenth of its usual events, three days or more after the
  model's end.
- With `start` or `end`, a time with under a tenth of its usual events, when most rows lie outside
  it or all were dropped; unless the log has no rows.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import TimeAxis, phase_totals
from poissontf._events import NewEvents, longest_silence
from poissontf._forecast import NEARLY_WHOLE, SATURDAY, Predictor
from poissontf._state import ModelState
from sparse_io import (
    DAY,
    MIN_EXPECTED_EVENTS,
    NEARLY_EMPTY_SHARE,
    RECENT_DAYS,
    WEEK,
    InvalidDataError,
    grain_width,
    plural,
    timebins,
    zones,
)

_RECENT_BINS = 12
_FEW_CELLS = 3
_WEEKEND = 3 * DAY
_LONG_WEEKEND = 4 * DAY
_HARDLY_ANY = 0.02
_NEXT_TO_NOTHING = 3.0


class DateCheck:
    """The time bins of new events beside those of a model. Totals are in events of usual size."""

    def __init__(self, state: ModelState, new: NewEvents, axis: TimeAxis) -> None:
        self._state = state
        self._new = new
        self._axis = axis
        self._starts = new.starts
        self._model_end = axis.end(state.held_bins)
        bins = new.coords[:, new.time]
        self._totals = np.bincount(bins, new.values / state.training.unit, new.starts.size)
        self._cells = np.bincount(bins, minlength=new.starts.size)
        self._used = np.flatnonzero(self._cells)

    def refuse_outliers(self, silence_counts: bool = True) -> None:
        """Refuse rows far from the rest, on a side that `start` or `end` leaves open.

        Unless `silence_counts`, only those that are very far off do any harm.
        """
        if not self._used.size:
            return
        fullest = np.flatnonzero(self._cells == self._cells.max())
        middle = int(fullest[np.abs(self._starts[fullest] - self._model_end).argmin()])
        if "end" not in self._new.source.bounds:
            later = np.arange(middle, self._used[-1] + 1)
            n_kept = self._bins_before_outliers(later, silence_counts)
            if n_kept is not None:
                raise self._error("end", self._starts[later[n_kept]])
        if "start" not in self._new.source.bounds:
            earlier = np.arange(middle, self._used[0] - 1, -1)
            follows_model = bool(self._starts[self._used[0]] >= self._model_end)
            n_kept = self._bins_before_outliers(earlier, silence_counts and not follows_model)
            if n_kept is not None:
                raise self._error("start", self._starts[earlier[n_kept - 1]])

    def check_update(self) -> None:
        """Refuse what would teach the model a false silence, or move it past the events to come."""
        bounds = self._new.source.bounds
        if bounds:
            self._refuse_other_time()
        self.refuse_outliers()
        if "end" in bounds or not self._used.size:
            return
        first, last = self._used[[0, -1]]
        usual = self._usual(self._starts[first : last + 1])
        usual[-1] *= self._share_of_last_bin()
        pause = int(self._starts[first]) - self._model_end
        is_far = pause > longest_silence(self._state, self._axis) and "start" not in bounds
        is_few = self._cells.sum() <= _FEW_CELLS and _is_thin(self._size(self._used), usual.sum())
        if is_far or (is_few and pause >= _WEEKEND):
            raise self._error("end", self._model_end, are_all=True)
        # One row is too few for a holiday, and would block the update of its bin.
        if last > first and self._cells[last] == 1:
            before = self._used[-2]
            stands_out = (
                self._starts[last] - self._starts[before] > WEEK
                or self._totals[before] >= MIN_EXPECTED_EVENTS
            )
            if stands_out and _is_thin(self._size(self._used[-1:]), usual[-1]):
                raise self._error("end", self._starts[before + 1])

    def are_usually_empty(self, starts: Ints) -> Flags:
        """Which bins hold next to nothing as a rule, such as an office's nights."""
        return self._usual(starts) < _NEXT_TO_NOTHING

    def _refuse_other_time(self) -> None:
        """Refuse rows that belong to another time than `start` and `end` say."""
        usual = float(self._usual(self._starts) @ self._new.coverage)
        if self._used.size and not _is_thin(float(self._totals.sum()), usual):
            return
        found = self._new.source.rows_outside(self._axis, self._new.source.bounds)
        if 2 * found.n_outside > found.n_rows:
            raise InvalidDataError(
                f"{found.n_outside:,} of {plural(found.n_rows, 'row')} lie outside start and end "
                f"(first: {found.first}), so that time would be learnt as silent. Nothing was "
                "added. Check the file and the dates; if it really was silent, give only the rows "
                "of that time, or a log with just its header."
            )
        if self._new.all_dropped:
            raise InvalidDataError(
                "Every row was dropped, so the time from start to end would be learnt as silent. "
                "Nothing was added. Correct the rows; for a real silence, give just the header."
            )

    def _bins_before_outliers(self, bins: Ints, silence_counts: bool) -> int | None:
        """How many of these bins, which lead away from the fullest, come before any outliers.

        Those lie beyond a gap of empty bins. The gap should have been busy, by the model's past
        and by the events just before it, and all that follows makes up for little of it.
        """
        starts = self._starts[bins]
        used = np.flatnonzero(self._cells[bins])
        is_held = np.isin(starts[used[1:]], self._state.held_bins)
        before_gaps = np.flatnonzero((np.diff(used) > 1) & ~is_held)
        gap_starts, gap_ends = used[before_gaps] + 1, used[before_gaps + 1]
        durations = np.abs(starts[gap_ends] - starts[gap_starts])
        is_outlier = durations > longest_silence(self._state, self._axis)
        if silence_counts and gap_starts.size and not is_outlier.any():
            is_outlier = self._are_gaps_implausible(bins, gap_starts, gap_ends, durations)
        return int(gap_starts[is_outlier.argmax()]) if is_outlier.any() else None

    def _are_gaps_implausible(self, bins: Ints, firsts: Ints, ends: Ints, durations: Ints) -> Flags:
        starts = self._starts[bins]
        usual = np.append(0.0, np.cumsum(self._usual(starts)))
        events = np.append(0.0, np.cumsum(self._totals[bins]))
        cells = np.append(0, np.cumsum(self._cells[bins]))
        width = abs(int(starts[1] - starts[0]))
        last_week = np.minimum(firsts, max(1, WEEK // width))
        level = (events[firsts] - events[firsts - last_week]) / np.maximum(last_week, DAY // width)
        missing = np.minimum(usual[ends] - usual[firsts], level * (ends - firsts))
        # A row's own count may be huge, so the cells beyond a gap count as ordinary ones.
        as_ordinary = (cells[-1] - cells[firsts]) * events[firsts] / cells[firsts]
        beyond = np.minimum(events[-1] - events[firsts], as_ordinary)
        # A few days off may be followed by a weekend, whose own events are then as usual.
        are_days_off = (durations < _LONG_WEEKEND) & (
            beyond >= _HARDLY_ANY * (usual[-1] - usual[ends])
        )
        return np.asarray(
            (missing >= MIN_EXPECTED_EVENTS)
            & (beyond < NEARLY_EMPTY_SHARE * missing)
            & ~are_days_off
        )

    def _size(self, bins: Ints) -> float:
        """The events in some bins. A lone cell counts for no more than a usual one of the model."""
        training = self._state.training
        total = float(self._totals[bins].sum())
        has_many_cells = training.nnz > 10 * self._state.held_bins.size
        if self._cells[bins].sum() == 1 and has_many_cells:
            return min(total, training.total / training.unit / training.nnz)
        return total

    def _usual(self, starts: Ints) -> Floats:
        """About how many events these bins usually hold. An unknown weekend may hold none."""
        is_weekend = timebins.cycle_positions(starts, "day_of_week", self._axis.zone) >= SATURDAY
        usual_totals = _usual_in_periods if self._axis.cycles else _usual_in_bins
        return usual_totals(self._state, self._axis, starts, is_weekend)

    def _share_of_last_bin(self) -> float:
        """How far through their last bin the events reach."""
        if self._axis.event_span(self._new.schema) is None:
            return 1.0
        start, end = int(self._starts[-1]), self._axis.end(self._starts)
        return min((self._axis.events_end(self._new.schema) - start) / (end - start), 1.0)

    def _error(self, bound: str, edge: int, are_all: bool = False) -> InvalidDataError:
        limit = self._axis.end(self._starts) if bound == "end" else int(self._starts[0])
        return self._new.source.wrong_dates(self._axis, bound, edge, limit, are_all)


def _is_thin(events: float, usual: float) -> bool:
    return usual >= MIN_EXPECTED_EVENTS and events < NEARLY_EMPTY_SHARE * usual


def _usual_in_periods(state: ModelState, axis: TimeAxis, starts: Ints, is_weekend: Flags) -> Floats:
    training = state.training
    timeline = Predictor.of(state).timeline
    n_periods = timeline.recorded.sum()
    usual = np.full(starts.size, training.total / training.unit / max(n_periods, 1.0))
    for mode, times, rows in zip(
        axis.modes, phase_totals(timeline.bin_weights), axis.phases(starts), strict=True
    ):
        shares = training.marginals[mode] / training.total
        usual *= (shares * times.sum() / np.maximum(times, 1e-9))[rows]
    knows_weekends = "day_of_week" in axis.cycles or axis.grain == "month"
    return usual if knows_weekends else usual * ~is_weekend


def _usual_in_bins(state: ModelState, axis: TimeAxis, starts: Ints, is_weekend: Flags) -> Floats:
    held, totals = state.held_bins, state.training.marginals[axis.modes[0]]
    timeline = Predictor.of(state).timeline
    is_whole = (timeline.recorded >= NEARLY_WHOLE) & (timeline.scales > 0)
    if is_whole.any():
        held, totals = held[is_whole], totals[is_whole]
    n_recent = max(int(np.count_nonzero(held > held[-1] - RECENT_DAYS * DAY)), _RECENT_BINS)
    recent = pd.Series(totals[-n_recent:] / state.training.unit)
    width = grain_width(axis.grain)
    if width is None or DAY % width:
        return np.full(starts.size, recent.mean())
    past, wanted = zones.to_wall(held[-n_recent:], axis.zone), zones.to_wall(starts, axis.zone)
    by_week = recent.groupby(past % WEEK).mean().reindex(wanted % WEEK).to_numpy()
    by_day = recent.groupby(past % DAY).mean().reindex(wanted % DAY, fill_value=0.0).to_numpy()
    return np.where(np.isnan(by_week), by_day * ~is_weekend, by_week)
