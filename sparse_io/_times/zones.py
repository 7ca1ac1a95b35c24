"""Time zones, on int64 microseconds since 1970. The zone None is the wall clock.

A local time that a clock change repeats is read as the first of the two, and one that it skips as
the end of the gap, with a warning.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa

from sparse_io._arrays import Ints, Mask
from sparse_io._errors import InvalidDataError, did_you_mean, show
from sparse_io._schema import DAY


def zone_name(tz: str | tzinfo) -> str:
    """A name that identifies the zone in a file: "Europe/Paris", "UTC" or "+05:30"."""
    try:
        if isinstance(tz, str):
            pd.Timestamp(0, tz="UTC").tz_convert(tz)
        return str(pa.timestamp("us", tz=tz).tz)
    except (KeyError, ValueError, TypeError, IndexError, OSError):
        import zoneinfo

        hint = did_you_mean(str(tz), sorted(zoneinfo.available_timezones()))
        raise InvalidDataError(
            f'{show(tz)} is not a time zone.{hint} Use a name, as in tz="America/New_York".'
        ) from None


def to_index(micros: Ints, zone: str | None) -> pd.DatetimeIndex:
    """Instants as timestamps in the zone."""
    index = pd.DatetimeIndex(micros.view("datetime64[us]"))
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def to_wall(micros: Ints, zone: str | None) -> Ints:
    """What the zone's clocks show at these instants."""
    return micros if zone is None else _micros(to_index(micros, zone).tz_localize(None))


def to_instants(wall: Ints, zone: str) -> tuple[Ints, Mask]:
    """When the zone's clocks first reach these times, and which they repeat or skip."""
    index = to_index(wall, None)
    instants = _micros(index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")).copy()
    is_unclear = instants == np.iinfo(np.int64).min
    if is_unclear.any():
        instants[is_unclear] = _first_reaching(wall[is_unclear], zone)
    return instants, is_unclear


def since_change(earlier: Ints, instants: Ints, zone: str) -> Ints:
    """The `earlier` times or, where the clocks changed between them and `instants`, that change."""
    offsets = _offsets(instants, zone)
    rows = np.flatnonzero(_offsets(earlier, zone) != offsets)
    times = earlier.copy()
    times[rows] = _bisect(
        earlier[rows], instants[rows], lambda t: _offsets(t, zone) == offsets[rows]
    )
    return times


def _first_reaching(wall: Ints, zone: str) -> Ints:
    """Resolve times near a clock change; pandas' "shift_forward" assumes gaps of one hour."""
    before, after = _offsets(wall - DAY, zone), _offsets(wall + DAY, zone)
    low, high = wall - np.maximum(before, after), wall - before  # These differ only in a gap.
    return _bisect(low, high, lambda t: to_wall(t, zone) >= wall)


def _bisect(low: Ints, high: Ints, is_past: Callable[[Ints], Mask]) -> Ints:
    """The first time from `low` to `high` that `is_past`."""
    while (low < high).any():
        middle = (low + high) // 2
        past = is_past(middle)
        low = np.where(past, low, np.minimum(middle + 1, high))
        high = np.where(past, middle, high)
    return high


def _offsets(instants: Ints, zone: str) -> Ints:
    return to_wall(instants, zone) - instants


def _micros(index: pd.DatetimeIndex) -> Ints:
    return index.to_numpy(dtype="datetime64[us]").view(np.int64)
