"""When a column's events fall, by day: the long gaps, and the outlying times beyond them.

*Outliers* are up to 5% of the rows at either end, beyond a long gap. If they more than double a
mode's bins, a warning names the `start` or `end` that leaves them out. No row is dropped, and a
`start` or `end` that includes them confirms them.

A *long gap* lasts over 60 days, and over 20 times the usual step between days with events. It also
outlasts the middle 90% of the rows, or three times the number of days with events.

A model takes a long gap for unrecorded time. It does the same with a gap of four days or more
before up to ten outlying days, if those hold under a tenth of what the log's quietest times would.
"""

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

NEARLY_EMPTY_SHARE = 0.1  # A stretch of time is nearly empty below this share of its usual events.
MIN_EXPECTED_EVENTS = 20  # Fewer events than this can be absent by chance.
RECENT_DAYS = 70  # Enough to show a log's weekends, and not its distant past.

_OUTLIER_SHARE = 0.05
_MOST_OUTLYING_DAYS = 10  # More are a log that begins or ends slowly.
_WEEKEND_DAYS = 4  # From a Friday to the Tuesday after a holiday.
# A long gap exceeds so many days, usual steps, and times the number of days with events.
_LEAST_DAYS, _LEAST_STEPS, _LEAST_RATIO = 60, 20, 3


class MainSpan(NamedTuple):
    """The first and last day without the outliers, and the rows before and after them."""

    first: np.datetime64
    last: np.datetime64
    n_before: int
    n_after: int

    def window(self) -> dict[str, str]:
        """The `start` and `end` that leave out the outliers, where there are such."""
        bounds = {}
        if self.n_before:
            bounds["start"] = str(self.first)
        if self.n_after:
            bounds["end"] = str(self.last + np.timedelta64(1, "D"))
        return bounds

    def describe_outliers(self, span: pd.DatetimeIndex) -> Iterator[str]:
        """Describe the outliers at each end, given the column's first and last time."""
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

    def merge(self, other: Timeline) -> None:
        """Add the rows of another."""
        if other._ends.size:
            self._merge(other._ends, other.step, other._days, other._rows)

    def span(self, zone: str | None) -> pd.DatetimeIndex:
        """The first and the last time; nothing if there is none."""
        return zones.to_index(self._ends, zone)

    def gaps(self) -> Ints:
        """The empty spans that are taken as not recorded, as (start, end) on the wall clock."""
        low, high = self._middle()
        last, step = self._days.size - 1, self._usual_step(low, high)
        forwards = _short_gaps(self._days, self._rows, low, high, step)
        backwards = _short_gaps(-self._days[::-1], self._rows[::-1], last - high, last - low, step)
        after = np.flatnonzero(forwards | backwards[::-1])
        after = np.union1d(after, self._long_gaps(low, high))
        return np.column_stack([self._days[after] + 1, self._days[after + 1]]) * DAY

    def main_span(self) -> MainSpan:
        """The days without the outliers: a few rows at either end, beyond a long gap."""
        low, high = self._middle()
        after = self._long_gaps(low, high)
        first = after[after < low].max(initial=-1) + 1
        last = after[after >= high].min(initial=self._days.size - 1)
        days = self._days[[first, last]].astype("datetime64[D]")
        n_before, n_after = int(self._rows[:first].sum()), int(self._rows[last + 1 :].sum())
        return MainSpan(days[0], days[1], n_before, n_after)

    def _middle(self) -> tuple[int, int]:
        """The positions of the days between which all but the first and last few rows fall."""
        shares = np.array([_OUTLIER_SHARE, 1 - _OUTLIER_SHARE])
        low, high = np.searchsorted(np.cumsum(self._rows), self._rows.sum() * shares)
        return int(low), int(high)

    def _usual_step(self, low: int, high: int) -> float:
        """The days from one day with events to the next, between two positions."""
        return float(np.median(np.diff(self._days)[low:high])) if high > low else self._unit

    def _long_gaps(self, low: int, high: int) -> Ints:
        """The positions of the days after which comes a long gap, as a wrong date leaves.

        Such a gap is long in itself and beside the usual step from day to day. It also lasts longer
        than the middle rows, or else several times as long as all days with events.
        """
        days, steps, usual = self._days, np.diff(self._days), self._usual_step(low, high)
        extent = min(days[high] - days[low], _LEAST_RATIO * days.size)
        return np.flatnonzero(steps > max(_LEAST_DAYS, _LEAST_STEPS * usual, extent))

    def _merge(self, micros: Ints, step: int, days: Ints, rows: Ints) -> None:
        ends = np.append(self._ends, [micros.min(), micros.max()])
        self._ends = np.array([ends.min(), ends.max()])
        self.step = math.gcd(self.step, step)
        self._days, places = np.unique(np.append(self._days, days), return_inverse=True)
        self._rows = np.bincount(places, np.append(self._rows, rows)).astype(np.int64)


def _short_gaps(days: Ints, rows: Ints, low: int, high: int, usual_step: float) -> Mask:
    """Which steps from day to day are short gaps between a busy log and a few last outliers.

    The middle rows lie from position `low` to `high`. From one month or year to the next is no gap.
    """
    is_skip = np.diff(days) > max(_WEEKEND_DAYS, 1.5 * usual_step)
    if not is_skip[high:].any():
        return np.zeros(is_skip.size, np.bool_)
    daily = np.bincount(days[low:] - days[low], rows[low:]).astype(np.float64)
    end = days[high] - days[low]
    cut = thin_tail(daily[end:], daily[: end + 1][-RECENT_DAYS:])
    is_outlier = days[1:] >= days[high] + (cut or daily.size)
    return np.asarray(is_skip & is_outlier & (is_outlier.sum() <= _MOST_OUTLYING_DAYS))


def thin_tail(totals: Floats, history: Floats) -> int | None:
    """Where a series of days becomes nearly empty for good, if it does.

    `totals` starts in the bulk of the events, and ends at the last. The tail must be thin beside
    the quietest times of the `history`.
    """
    level = min(float(history.mean()), float(totals[0]))
    cut = 1 + int(np.argmax(np.cumsum(totals - NEARLY_EMPTY_SHARE * level)))
    expected = _quiet_total(history, totals.size - cut)
    return (
        cut
        if expected >= MIN_EXPECTED_EVENTS and totals[cut:].sum() < NEARLY_EMPTY_SHARE * expected
        else None
    )


def _quiet_total(history: Floats, n_bins: int) -> float:
    """The fewest events that so many consecutive bins of a history held."""
    if n_bins <= 0 or not history.size:
        return 0.0
    width = min(n_bins, history.size)
    running = np.append(0.0, np.cumsum(history))
    return float((running[width:] - running[:-width]).min()) * n_bins / width
