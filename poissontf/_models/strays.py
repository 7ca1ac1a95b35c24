"""Refusing new events whose dates would pass off a long time as silent.

Between two events every bin counts as observed, so one wrong date makes a false outage. A silence
that the model's past makes implausible is believed only if `start` or `end` covers it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from poissontf._models.arrivals import Arrivals, find_outside
from poissontf._models.clock import Clock
from poissontf._models.storage import Parts
from poissontf._models.timing import WHOLE, recorded
from poissontf._models.training import Floats, Ints
from sparse_io import InvalidDataError
from sparse_io._core.errors import plural
from sparse_io._core.schema import DAY
from sparse_io._events.strays import NOTICEABLE, RECENT_DAYS, THIN, quiet_total, thin_tail

_WEEKEND = 3 * DAY  # Cycles do not show how long a log's usual silences are.
_FAR = 60 * DAY
_RECENT_BINS = 12


class Calendar:
    """The time bins of new events beside those of a model. Totals are in events of usual size."""

    def __init__(self, parts: Parts, arrivals: Arrivals, clock: Clock, events: Any) -> None:
        self._parts, self._arrivals, self._clock, self._events = parts, arrivals, clock, events
        training, self._starts = parts.training, arrivals.starts
        held = clock.held(parts.labels, training.schema)
        self._model_end = int(clock.following(held[-1:])[0])
        self._far = max(_FAR, self._model_end - int(held[0]))
        self._held = held
        self._history = _history(parts, clock, held) / training.unit
        bins = arrivals.coords[:, arrivals.time]
        self._totals = np.bincount(bins, arrivals.values, self._starts.size) / training.unit
        self._cells = np.bincount(bins, minlength=self._starts.size)

    def check_ends(self, start: Any, end: Any, *, thin: bool = True, lasting: bool = False) -> None:
        """Refuse strays on a side that `start` or `end` leaves open.

        Without `thin`, only those that are far off count. With `lasting`, a thin last bin is
        refused even if no empty one comes before it: an update could never complete it.
        """
        if not self._cells.any():
            return
        fullest = np.flatnonzero(self._cells == self._cells.max())
        middle = int(fullest[np.abs(self._starts[fullest] - self._model_end).argmin()])
        used = np.flatnonzero(self._cells)
        if end is None:
            later = np.arange(middle, used[-1] + 1)
            cut = self._cut(later, self._last_share(), thin, lasting)
            if cut is not None and self._starts[used[-1]] >= self._model_end:
                raise self._error("end", self._starts[later[cut]], "after the rest")
        if start is None:
            earlier = np.arange(middle, used[0] - 1, -1)
            cut = self._cut(earlier, 0.0, thin, False)
            if cut is not None and self._starts[used[0]] not in self._held:
                raise self._error("start", self._starts[earlier[cut - 1]], "before the rest")

    def check_follows(self, start: Any, end: Any) -> None:
        """Refuse an update that would move the model far on, past the events that are to come."""
        if start is not None or end is not None or not self._cells.any():
            return
        pause = int(self._starts[0]) - self._model_end
        is_thin = self._is_thin(self._starts.size - 1 + self._last_share())
        if pause > self._far or (pause >= _WEEKEND and is_thin):
            raise self._error("end", self._model_end, "after the model's last bin", can_drop=False)

    def check_window(self, start: Any, end: Any) -> None:
        """Refuse an update whose rows belong to another time than `start` and `end` say."""
        is_empty = not self._cells.any()
        if (start is None and end is None) or not (
            is_empty or self._is_thin(float(self._arrivals.coverage.sum()))
        ):
            return
        found = find_outside(self._parts, self._arrivals, self._events, start, end)
        if 2 * found.n_outside > found.n_rows:
            raise InvalidDataError(
                f"{found.n_outside:,} of {plural(found.n_rows, 'row')} lie "
                f"outside start and end (first: {found.first}), so that time would be learnt as "
                "silent. Nothing was added. Check the file and the dates; if it really was silent, "
                "give only the rows of that time, or a log with just its header."
            )
        if is_empty and found.n_rows and self._arrivals.schema is None:
            raise InvalidDataError(
                "Every row was dropped, so the time from start to end would be learnt as silent. "
                "Nothing was added. Correct the rows; for a real silence, give just the header."
            )

    def has_skipped(self) -> bool:
        """Whether the bins between the model's and the events' are too many to have been empty."""
        pause = int(self._starts[0]) - self._model_end if self._starts.size else 0
        if pause <= 0:
            return False
        n_bins = self._clock.bins(self._model_end, int(self._starts[0])).size - 1
        if pause >= DAY:
            return n_bins * float(self._history.mean()) >= NOTICEABLE
        return not self._clock.cycles and quiet_total(self._history, n_bins) >= NOTICEABLE

    def _cut(self, bins: Ints, last_share: float, thin: bool, lasting: bool) -> int | None:
        """How many of these bins, which lead away from the fullest, come before the strays."""
        totals, starts = self._totals[bins], self._starts[bins]
        cut = thin_tail(totals, self._history, last_share) if thin else None
        if cut is not None:
            is_brief = abs(starts[-1] - starts[cut]) < _WEEKEND and bool(self._clock.cycles)
            if not is_brief and (lasting or not totals[cut:].all()):
                return cut
        used = np.flatnonzero(totals)
        is_far = np.abs(starts[used[1:]] - starts[used[:-1] + 1]) > self._far
        return int(used[is_far.argmax()]) + 1 if is_far.any() else None

    def _is_thin(self, n_bins: float) -> bool:
        expected = quiet_total(self._history, n_bins)
        return expected >= NOTICEABLE and float(self._totals.sum()) < THIN * expected

    def _last_share(self) -> float:
        """How far through their last bin the events reach."""
        if self._clock.span(self._arrivals.schema) is None:
            return 1.0
        first, end = int(self._starts[-1]), int(self._clock.following(self._starts[-1:])[0])
        return min((self._clock.reach(self._arrivals.schema) - first) / (end - first), 1.0)

    def _error(self, option: str, edge: int, where: str, can_drop: bool = True) -> InvalidDataError:
        def text(time: pd.Timestamp) -> str:
            return time.isoformat().removesuffix("T00:00:00")

        last_end = self._clock.following(self._starts[-1:])[0]
        near, far = self._clock.labels(
            np.array([edge, last_end if option == "end" else self._starts[0]])
        )
        window = (None, near) if option == "end" else (near, None)
        found = find_outside(self._parts, self._arrivals, self._events, *window)
        drop = f', or leave them out with {option}="{text(near)}"' if can_drop else ""
        return InvalidDataError(
            f"Column {self._clock.column!r} is long {where} in {plural(found.n_outside, 'row')} "
            f"(first: {found.first}). If those times are wrong, correct them{drop}. If they are "
            f'right, and so is the silence, give {option}="{text(far)}".'
        )


def _history(parts: Parts, clock: Clock, held: Ints) -> Floats:
    """The totals of the recent bins that the model recorded in full; for cycles, their mean."""
    training = parts.training
    if clock.cycles:
        return np.array([training.total / max(clock.coverage(held, training.schema).sum(), 1.0)])
    totals = training.marginals[clock.modes[0]]
    is_whole = recorded(clock, held, totals, training.schema) >= WHOLE
    if is_whole.any():
        totals, held = totals[is_whole], held[is_whole]
    return totals[-max(int(np.count_nonzero(held > held[-1] - RECENT_DAYS * DAY)), _RECENT_BINS) :]
