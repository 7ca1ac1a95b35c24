"""Refusing new events whose dates would pass off a long time as silent.

Between two events every bin counts as observed, so one wrong date makes a false outage. A silence
that the model's past makes implausible is believed only if `start` or `end` covers it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._models.arrivals import Arrivals, far_span, find_outside, stray_error
from poissontf._models.clock import Clock
from poissontf._models.storage import Parts
from poissontf._models.timing import WHOLE, margins, recorded
from sparse_io import (
    DAY,
    NOTICEABLE,
    RECENT_DAYS,
    THIN,
    WEEK,
    InvalidDataError,
    grain_width,
    plural,
    timebins,
    zones,
)

_RECENT_BINS = 12
_SATURDAY = 5
_FEW = 3
_LONG_WEEKEND = 4 * DAY
_HARDLY_ANY = 0.02


class Calendar:
    """The time bins of new events beside those of a model. Totals are in events of usual size."""

    def __init__(self, parts: Parts, arrivals: Arrivals, clock: Clock, events: Any) -> None:
        self._parts, self._arrivals, self._clock, self._events = parts, arrivals, clock, events
        self._starts, self._far = arrivals.starts, far_span(parts, clock)
        self._held = clock.held(parts.labels, parts.training.schema)
        self._model_end = int(clock.following(self._held[-1:])[0])
        bins, values = arrivals.coords[:, arrivals.time], arrivals.values / parts.training.unit
        self._totals = np.bincount(bins, values, self._starts.size)
        self._cells = np.bincount(bins, minlength=self._starts.size)
        self._used = np.flatnonzero(self._cells)

    def check_ends(self, start: Any, end: Any, *, silence_counts: bool = True) -> None:
        """Refuse strays on a side that `start` or `end` leaves open.

        Unless `silence_counts`, only those that are far off do any harm.
        """
        if not self._used.size:
            return
        fullest = np.flatnonzero(self._cells == self._cells.max())
        middle = int(fullest[np.abs(self._starts[fullest] - self._model_end).argmin()])
        is_held = np.isin(self._starts, self._held)
        if end is None:
            later = np.arange(middle, self._used[-1] + 1)
            cut = self._cut(later, is_held, silence_counts)
            if cut is not None:
                raise self._error("end", self._starts[later[cut]])
        if start is None:
            earlier = np.arange(middle, self._used[0] - 1, -1)
            is_past = self._starts[self._used[0]] < self._model_end  # Others just follow on.
            cut = self._cut(earlier, is_held, silence_counts and bool(is_past))
            if cut is not None:
                raise self._error("start", self._starts[earlier[cut - 1]])

    def check_update(self, start: Any, end: Any) -> None:
        """Refuse what would teach the model a false silence, or move it past the events to come."""
        if start is not None or end is not None:
            self._check_window(start, end)
        self.check_ends(start, end)
        if end is not None or not self._used.size:
            return
        first, last = self._used[[0, -1]]
        usual = self._usual(self._starts[first : last + 1])
        usual[-1] *= self._last_share()
        pause = int(self._starts[first]) - self._model_end
        is_far = pause > self._far and start is None
        is_few = self._cells.sum() <= _FEW and self._is_thin(self._size(self._used), usual.sum())
        if is_far or (is_few and pause >= 3 * DAY):
            raise self._error("end", self._model_end, can_drop=False)
        # One row is too few for a holiday, and would block the update of its bin.
        if last > first and self._cells[last] == 1:
            before = self._used[-2]
            is_late = self._starts[last] - self._starts[before] > WEEK
            is_thin = self._is_thin(self._size(self._used[-1:]), usual[-1])
            if is_thin and (is_late or self._totals[before] >= NOTICEABLE):
                raise self._error("end", self._starts[before + 1])

    def has_skipped(self) -> bool:
        """Whether the bins between the model's and the events' are too busy to have been empty."""
        if not self._starts.size or self._starts[0] <= self._model_end:
            return False
        skipped = self._clock.bins(self._model_end, int(self._starts[0]))[:-1]
        return bool(self._usual(skipped).sum() >= NOTICEABLE)

    def _check_window(self, start: Any, end: Any) -> None:
        """Refuse rows that belong to another time than `start` and `end` say."""
        usual = float(self._usual(self._starts) @ self._arrivals.coverage)
        if self._used.size and not self._is_thin(float(self._totals.sum()), usual):
            return
        found = find_outside(self._parts, self._clock, self._events, start, end)
        if 2 * found.n_outside > found.n_rows:
            raise InvalidDataError(
                f"{found.n_outside:,} of {plural(found.n_rows, 'row')} lie outside start and end "
                f"(first: {found.first}), so that time would be learnt as silent. Nothing was "
                "added. Check the file and the dates; if it really was silent, give only the rows "
                "of that time, or a log with just its header."
            )
        if self._arrivals.all_dropped:
            raise InvalidDataError(
                "Every row was dropped, so the time from start to end would be learnt as silent. "
                "Nothing was added. Correct the rows; for a real silence, give just the header."
            )

    def _cut(self, bins: Ints, is_held: Any, silence_counts: bool) -> int | None:
        """How many of these bins, which lead away from the fullest, come before the strays.

        Strays lie beyond a run of empty bins. That run should have been busy, by the model's past
        and by the events just before it, and all that follows makes up for little of it.
        """
        starts, used = self._starts[bins], np.flatnonzero(self._cells[bins])
        before_gaps = np.flatnonzero((np.diff(used) > 1) & ~is_held[bins[used[1:]]])
        cuts, resumes = used[before_gaps] + 1, used[before_gaps + 1]
        is_far = np.abs(starts[resumes] - starts[cuts]) > self._far
        if is_far.any():
            return int(cuts[is_far.argmax()])
        if not silence_counts or not cuts.size:
            return None
        usual = np.append(0.0, np.cumsum(self._usual(starts)))
        events = np.append(0.0, np.cumsum(self._totals[bins]))
        cells = np.append(0, np.cumsum(self._cells[bins]))
        width = abs(int(starts[1] - starts[0]))
        window = np.minimum(cuts, max(1, WEEK // width))
        level = (events[cuts] - events[cuts - window]) / np.maximum(window, DAY // width)
        missing = np.minimum(usual[resumes] - usual[cuts], level * (resumes - cuts))
        # A row's own count may be huge, so the strays' cells count as ordinary ones.
        by_cells = (cells[-1] - cells[cuts]) * events[cuts] / cells[cuts]
        beyond = np.minimum(events[-1] - events[cuts], by_cells)
        is_stray = (missing >= NOTICEABLE) & (beyond < THIN * missing)
        # A few days off may be followed by a weekend, whose own events are then as usual.
        is_brief = np.abs(starts[resumes] - starts[cuts]) < _LONG_WEEKEND
        is_stray &= ~is_brief | (beyond < _HARDLY_ANY * (usual[-1] - usual[resumes]))
        return int(cuts[is_stray.argmax()]) if is_stray.any() else None

    def _size(self, bins: Ints) -> float:
        """The events in some bins, with a lone cell as an ordinary one of the model."""
        training, total = self._parts.training, float(self._totals[bins].sum())
        is_lone = self._cells[bins].sum() == 1 and training.nnz > 10 * self._held.size
        return min(total, training.total / training.unit / training.nnz) if is_lone else total

    def _is_thin(self, events: float, usual: float) -> bool:
        return usual >= NOTICEABLE and events < THIN * usual

    def _usual(self, starts: Ints) -> Floats:
        return usual_totals(self._parts, self._clock, starts)

    def _last_share(self) -> float:
        """How far through their last bin the events reach."""
        if self._clock.span(self._arrivals.schema) is None:
            return 1.0
        first, end = int(self._starts[-1]), int(self._clock.following(self._starts[-1:])[0])
        return min((self._clock.reach(self._arrivals.schema) - first) / (end - first), 1.0)

    def _error(self, option: str, edge: int, can_drop: bool = True) -> InvalidDataError:
        last_end = int(self._clock.following(self._starts[-1:])[0])
        limit = last_end if option == "end" else int(self._starts[0])
        return stray_error(self._parts, self._clock, self._events, option, edge, limit, can_drop)


def usual_totals(parts: Parts, clock: Clock, starts: Ints) -> Floats:
    """About how many events these bins usually hold. A weekend that is unknown may hold none."""
    training = parts.training
    is_weekend = timebins.cycle_positions(starts, "day_of_week", clock.zone) >= _SATURDAY
    if clock.cycles:
        tally = clock.memory(parts.labels, training)
        periods = clock.coverage(clock.held(parts.labels, training.schema), training.schema).sum()
        usual = np.full(starts.size, training.total / training.unit / max(periods, 1.0))
        for mode, times, rows in zip(
            clock.modes, margins(tally), clock.phases(starts), strict=True
        ):
            shares = training.marginals[mode] / training.total
            usual *= (shares * times.sum() / np.maximum(times, 1e-9))[rows]
        knows_weekends = "day_of_week" in clock.cycles or clock.grain == "month"
        return usual if knows_weekends else usual * ~is_weekend

    held, totals = clock.held(parts.labels, training.schema), training.marginals[clock.modes[0]]
    is_kept = recorded(clock, held, totals, training.schema) >= WHOLE
    if is_kept.any():
        held, totals = held[is_kept], totals[is_kept]
    n_recent = max(int(np.count_nonzero(held > held[-1] - RECENT_DAYS * DAY)), _RECENT_BINS)
    held, recent = held[-n_recent:], pd.Series(totals[-n_recent:] / training.unit)
    width = grain_width(clock.grain)
    if width is None or DAY % width:
        return np.full(starts.size, recent.mean())
    past, wanted = zones.to_wall(held, clock.zone), zones.to_wall(starts, clock.zone)
    by_week = recent.groupby(past % WEEK).mean().reindex(wanted % WEEK).to_numpy()
    by_day = recent.groupby(past % DAY).mean().reindex(wanted % DAY, fill_value=0.0).to_numpy()
    return np.where(np.isnan(by_week), by_day * ~is_weekend, by_week)
