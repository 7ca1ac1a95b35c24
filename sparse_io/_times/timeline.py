"""When a column's events fall, by day: the long silences, and the stray times beyond them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io._arrays import Floats, Ints, Mask
from sparse_io._errors import plural
from sparse_io._schema import DAY
from sparse_io._times import zones

THIN = 0.1  # A stretch of time is nearly empty below this share of its usual events.
NOTICEABLE = 20  # Fewer events than this can be absent by chance.
RECENT_DAYS = 70  # Enough to show a log's weekends, and not its distant past.

_STRAY_SHARE = 0.05
_MOST_STRAY_DAYS = 10  # More are a log that begins or ends slowly.
_WEEKEND_DAYS = 4  # From a Friday to the Tuesday after a holiday.
_LEAST_DAYS, _LEAST_STEPS, _LEAST_RATIO = 60, 20, 3


class Bulk(NamedTuple):
    """The first and last day but for stray ones, and the rows before and after them."""

    first: np.datetime64
    last: np.datetime64
    n_before: int
    n_after: int

    def window(self) -> dict[str, str]:
        """The `start` and `end` that leave out the strays, where there are such."""
        start = {"start": str(self.first)} if self.n_before else {}
        return start | ({"end": str(self.last + np.timedelta64(1, "D"))} if self.n_after else {})

    def remarks(self, span: pd.DatetimeIndex) -> Iterator[str]:
        """What the column has before and after the bulk, given its first and last time."""
        earliest, latest = (str(time).removesuffix(" 00:00:00") for time in span.tz_localize(None))
        if self.n_before:
            yield (
                f"{plural(self.n_before, 'row')} from as early as {earliest}, long before the "
                f"rest begin on {self.first}"
            )
        if self.n_after:
            yield (
                f"{plural(self.n_after, 'row')} from as late as {latest}, long after the rest end "
                f"on {self.last}"
            )


class Timeline:
    """The rows on each day of the wall clock. Every time on it is a multiple of `step`.

    `unit` is the days from one time to the next that are assumed if nearly all fall on one day.
    """

    def __init__(self, unit: float = 1.0) -> None:
        self.step, self._unit = DAY, unit
        self._ends = self._days = self._rows = np.zeros(0, np.int64)

    @property
    def days(self) -> NDArray[np.datetime64]:
        """The days that have rows."""
        return self._days.astype("datetime64[D]")

    @property
    def n_rows(self) -> int:
        """The rows on all days."""
        return int(self._rows.sum())

    def add(self, micros: Ints, rows: Ints, zone: str | None) -> None:
        """Take in one or more times, with the number of rows of each."""
        wall = zones.to_wall(micros, zone)
        codes, days = pd.factorize(wall // DAY)
        by_day = np.bincount(codes, rows).astype(np.int64)
        self._merge(micros, int(np.gcd.reduce(wall % DAY)), days, by_day)

    def absorb(self, other: Timeline) -> None:
        """Add the rows of another."""
        if other._ends.size:
            self._merge(other._ends, other.step, other._days, other._rows)

    def span(self, zone: str | None) -> pd.DatetimeIndex:
        """The first and the last time; nothing if there is none."""
        return zones.to_index(self._ends, zone)

    def silences(self) -> Ints:
        """For each, where on the wall clock its first day starts and its last ends."""
        low, high = self._middle()
        forwards = _near_silences(self._days, self._rows, low, high)
        last = self._days.size - 1
        backwards = _near_silences(-self._days[::-1], self._rows[::-1], last - high, last - low)
        after = np.flatnonzero(forwards | backwards[::-1])
        after = np.union1d(after, self._silent_after(low, high))
        return np.column_stack([self._days[after] + 1, self._days[after + 1]]) * DAY

    def bulk(self) -> Bulk:
        """Strays are the few rows at either end that a silence parts from the rest."""
        low, high = self._middle()
        after = self._silent_after(low, high)
        first = after[after < low].max(initial=-1) + 1
        last = after[after >= high].min(initial=self._days.size - 1)
        days = self._days[[first, last]].astype("datetime64[D]")
        n_before, n_after = int(self._rows[:first].sum()), int(self._rows[last + 1 :].sum())
        return Bulk(days[0], days[1], n_before, n_after)

    def _middle(self) -> tuple[int, int]:
        """The positions of the days between which all but the first and last few rows fall."""
        shares = np.array([_STRAY_SHARE, 1 - _STRAY_SHARE])
        low, high = np.searchsorted(np.cumsum(self._rows), self._rows.sum() * shares)
        return int(low), int(high)

    def _silent_after(self, low: int, high: int) -> Ints:
        """The one rule for a silence, which is the way to a wrong date or between two logs.

        It is long in itself and beside the usual step from day to day, and it dwarfs the log: it
        outlasts the middle rows, or else the days with events several times over.
        """
        days, steps = self._days, np.diff(self._days)
        usual = np.median(steps[low:high]) if high > low else self._unit
        extent = min(days[high] - days[low], _LEAST_RATIO * days.size)
        return np.flatnonzero(steps > max(_LEAST_DAYS, _LEAST_STEPS * usual, extent))

    def _merge(self, micros: Ints, step: int, days: Ints, rows: Ints) -> None:
        ends = np.append(self._ends, [micros.min(), micros.max()])
        self._ends, self.step = np.array([ends.min(), ends.max()]), math.gcd(self.step, step)
        self._days, places = np.unique(np.append(self._days, days), return_inverse=True)
        self._rows = np.bincount(places, np.append(self._rows, rows)).astype(np.int64)


def _near_silences(days: Ints, rows: Ints, low: int, high: int) -> Mask:
    """Which steps from day to day skip days that a busy log would have filled, to a few last rows.

    The middle rows lie from position `low` to `high`.
    """
    is_skip = np.diff(days) > _WEEKEND_DAYS
    if not is_skip[high:].any():
        return np.zeros(is_skip.size, np.bool_)
    daily = np.bincount(days[low:] - days[low], rows[low:]).astype(np.float64)
    end = days[high] - days[low]
    cut = thin_tail(daily[end:], daily[: end + 1][-RECENT_DAYS:])
    is_stray = days[1:] >= days[high] + (cut or daily.size)
    return np.asarray(is_skip & is_stray & (is_stray.sum() <= _MOST_STRAY_DAYS))


def thin_tail(totals: Floats, history: Floats) -> int | None:
    """Where a series of days becomes nearly empty for good, if it does.

    `totals` starts in the bulk of the events, and ends at the last. The tail must be thin beside
    the quietest times of the `history`.
    """
    level = min(float(history.mean()), float(totals[0]))
    cut = 1 + int(np.argmax(np.cumsum(totals - THIN * level)))
    expected = _quiet_total(history, totals.size - cut)
    return cut if expected >= NOTICEABLE and totals[cut:].sum() < THIN * expected else None


def _quiet_total(history: Floats, n_bins: int) -> float:
    """The fewest events that so many consecutive bins of a history held."""
    if n_bins <= 0 or not history.size:
        return 0.0
    width = min(n_bins, history.size)
    running = np.append(0.0, np.cumsum(history))
    return float((running[width:] - running[:-width]).min()) * n_bins / width
