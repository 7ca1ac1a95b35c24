"""Grains and cycles. Times are int64 microseconds: UTC if there is a zone, else wall-clock.

In a zone, grains that divide an hour follow elapsed time, so a repeated hour has two bins. Other
grains follow the clock, so a day can last 23 or 25 hours.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sparse_io._arrays import Ints
from sparse_io._errors import TooManyBinsError
from sparse_io._schema import DAY, HOUR, MONTHS_PER_GRAIN, WEEK, ModeSpec, grain_width
from sparse_io._times import zones

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_FIRST_MONDAY = 4 * DAY


def bin_starts(micros: Ints, grain: str, zone: str | None) -> Ints:
    """The start of each time's bin."""
    wall = zones.to_wall(micros, zone)
    starts = _wall_starts(_bin_numbers(wall, grain), grain)
    if zone is None:
        return starts
    if _follows_elapsed_time(grain):
        # A clock change of half an hour starts a bin too, or two bins would overlap.
        return zones.since_change(micros - (wall - starts), micros, zone)
    return zones.to_instants(starts, zone)[0]


def all_bins(first: int, last: int, spec: ModeSpec, zone: str | None, limit: int) -> Ints:
    """The start of every bin from the one that starts at `first` to the one at `last`."""
    grain = spec.grain or ""
    ends = np.array([first, last], dtype=np.int64)
    low, high = _bin_numbers(zones.to_wall(ends, zone), grain).tolist()
    if high - low >= limit:
        start, end = zones.to_index(ends, zone)
        raise TooManyBinsError(
            f"The mode {str(spec)!r} would have {high - low + 1:,} bins, from {start} to {end}; "
            f"the limit is {limit:,}. If one of those dates is wrong, leave it out with start=... "
            f"or end=...; otherwise use a coarser grain, or give max_bins={high - low + 1}."
        )
    if _follows_elapsed_time(grain):
        width = grain_width(grain) or 1
        steps = np.arange(first, last + width, width)
        if zone is None:
            return steps
        starts = bin_starts(np.append(steps, last), grain, zone)
        starts = np.union1d(starts, bin_starts(starts - 1, grain, zone))  # Steps miss short bins.
        return starts[(first <= starts) & (starts <= last)]
    starts = _wall_starts(np.arange(low, high + 1), grain)
    return starts if zone is None else np.unique(zones.to_instants(starts, zone)[0])


def count_bins(first: np.datetime64, last: np.datetime64, grain: str) -> int:
    """The bins from one time on the wall clock to another, ignoring clock changes."""
    low, high = _bin_numbers(np.array([first, last], "datetime64[us]").view(np.int64), grain)
    return int(high - low + 1)


def days_in(grain: str) -> float:
    """The length of a bin, roughly."""
    width = grain_width(grain)
    return width / DAY if width else 365.25 / 12 * MONTHS_PER_GRAIN[grain]


def cycle_positions(micros: Ints, cycle: str, zone: str | None) -> Ints:
    """Each time's position in `cycle_labels`."""
    wall = zones.to_wall(micros, zone)
    if cycle == "hour_of_day":
        return wall % DAY // HOUR
    if cycle == "day_of_week":
        return (wall - _FIRST_MONDAY) % WEEK // DAY
    return _bin_numbers(wall, "month") % 12


def cycle_labels(cycle: str) -> pd.Index[Any]:
    """Hours 0 to 23, "Mon" to "Sun" (whose numbering is not agreed), or months 1 to 12."""
    if cycle == "day_of_week":
        return pd.Index([day[:3] for day in WEEKDAYS])
    return pd.Index(np.arange(24) if cycle == "hour_of_day" else np.arange(1, 13))


def _follows_elapsed_time(grain: str) -> bool:
    """Whether the grain divides an hour, so that a repeated hour gets bins of its own.

    Longer bins follow the wall clock, and stretch or shrink when it changes.
    """
    width = grain_width(grain)
    return width is not None and HOUR % width == 0


def _bin_numbers(wall: Ints, grain: str) -> Ints:
    if width := grain_width(grain):
        return (wall - _origin(width)) // width
    months = wall.view("datetime64[us]").astype("datetime64[M]").view(np.int64)
    return months // MONTHS_PER_GRAIN[grain]


def _wall_starts(numbers: Ints, grain: str) -> Ints:
    if width := grain_width(grain):
        return numbers * width + _origin(width)
    months = (numbers * MONTHS_PER_GRAIN[grain]).view("datetime64[M]")
    return months.astype("datetime64[us]").view(np.int64)


def _origin(width: int) -> int:
    return _FIRST_MONDAY if width % WEEK == 0 else 0
