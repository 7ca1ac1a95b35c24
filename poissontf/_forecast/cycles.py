"""The calendar's cycles, such as the week, and the bins that share a phase in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._data import TimeAxis
from sparse_io import DAY, MONTHS_PER_GRAIN, WEEK, grain_width, timebins, zones

SATURDAY = 5
HOUR = DAY // 24
YEAR = 365 * DAY
_OUTLIER_DEVIATIONS = 4.0
_MAD_TO_DEVIATION = 1.4826


class Cycle(NamedTuple):
    """A way to group time bins. Bins with one phase, such as all Mondays, may be alike.

    `length` is a round's, in microseconds. A phase that has not come up yet is taken from the
    `broader` cycle.
    """

    name: str
    length: int
    broader: Cycle | None

    @property
    def is_common(self) -> bool:
        """Whether most logs with such bins have this cycle. Few go by the day of the month."""
        return self.name != "month"

    def phases(self, axis: TimeAxis, starts: Ints, resolution: int = 1) -> Ints:
        """Each bin's phase. Times of day within one `resolution` are one phase."""
        if self.name == "none":
            return np.zeros(starts.size, np.int64)
        if self.name == "year":
            dates = axis.labels(starts)
            by_week = grain_width(axis.grain) is not None
            return np.asarray(dates.day_of_year // 7 if by_week else dates.month, np.int64)
        if self.name == "month":
            return np.asarray(axis.labels(starts).day, np.int64)
        local = zones.to_wall(starts, axis.zone)
        if self.name == "weekend":
            is_weekend = timebins.cycle_positions(starts, "day_of_week", axis.zone) >= SATURDAY
            return (local % DAY + DAY * is_weekend) // resolution
        return local % self.length // resolution


NO_CYCLE = Cycle("none", 1, None)


def calendar_cycles(axis: TimeAxis, starts: Ints) -> list[Cycle]:
    """The cycles that suit the grain, and that these bins go round more than once; broadest first.

    Weekends count from the first, as two days are enough to tell them from other days.
    """
    width = grain_width(axis.grain)
    cycles = []
    if width == WEEK or (width is None and MONTHS_PER_GRAIN[axis.grain] < 12):
        cycles.append(Cycle("year", YEAR, NO_CYCLE))
    elif width is not None and DAY % width == 0:
        if width < HOUR and HOUR % width == 0:
            cycles.append(Cycle("hour", HOUR, NO_CYCLE))
        day = NO_CYCLE
        if width < DAY:
            day = Cycle("day", DAY, NO_CYCLE)
            cycles.append(day)
        weekend = Cycle("weekend", DAY, day)
        cycles += [weekend, Cycle("week", WEEK, weekend)]
        if width == DAY:
            cycles.append(Cycle("month", 61 * DAY // 2, NO_CYCLE))
    span = int(starts[-1] - starts[0])
    return [NO_CYCLE, *(cycle for cycle in cycles if span >= cycle.length)]


def bins_per_round(axis: TimeAxis, cycles: list[Cycle]) -> int:
    """The bins in the longest of the common cycles."""
    return max(1, max(cycle.length for cycle in cycles if cycle.is_common) // axis.bin_length)


class Neighbours(NamedTuple):
    """For each of some targets, the positions of the nearest bins on each side, or -1."""

    positions: Ints
    steps: Ints
    """For each column: how many of the bins lie between it and the target."""

    def values(self, by_bin: Floats) -> Floats:
        """The neighbours' values, and NaN where there is none."""
        return np.where(self.positions >= 0, by_bin[self.positions], np.nan)


def nearest_bins(phases: Ints, wanted: Ints, before: Ints, after: Ints, count: int) -> Neighbours:
    """Find `count` bins of each `wanted` phase below the position `before`, and from `after` on."""
    size = phases.size
    keys = phases * (size + 1) + np.arange(size)
    order = np.argsort(keys)
    keys = keys[order]
    steps = np.arange(count)
    found = np.searchsorted(keys, wanted * (size + 1) + before)[:, None] - 1 - steps
    if (after < size).any():
        later = np.searchsorted(keys, wanted * (size + 1) + after)[:, None] + steps
        found = np.hstack([found, later])
        steps = np.tile(steps, 2)
    positions = order[np.clip(found, 0, size - 1)]
    is_valid = (found >= 0) & (found < size) & (phases[positions] == wanted[:, None])
    return Neighbours(np.where(is_valid, positions, -1), steps)


def without_outliers(rows: Floats) -> Floats:
    """Replace the counts that lie far from their row's median by NaN.

    So one blizzard does not lower the expectation of the weeks around it.
    """
    median = _medians(rows)
    distances = np.abs(rows - median)
    deviation = np.maximum(_MAD_TO_DEVIATION * _medians(distances), np.sqrt(median + 1))
    return np.where(distances <= _OUTLIER_DEVIATIONS * deviation, rows, np.nan)


def row_means(rows: Floats) -> Floats:
    """The mean of each row's numbers; NaN, without a warning, if it has none."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(rows, axis=1) / (~np.isnan(rows)).sum(axis=1))


def _medians(rows: Floats) -> Floats:
    """The median of each row's numbers, as a column. NumPy's own is slow on short rows with NaN."""
    ordered = np.sort(rows, axis=1)
    count = (~np.isnan(rows)).sum(axis=1, keepdims=True)
    low = np.take_along_axis(ordered, (count - 1) // 2, 1)
    high = np.take_along_axis(ordered, count // 2, 1)
    return (low + high) / 2
