"""Time zones, on int64 microseconds since 1970. The zone None is the wall clock."""

from __future__ import annotations

from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa

from sparse_io.cells import Ints, Mask
from sparse_io.errors import InvalidDataError, did_you_mean, show
from sparse_io.schema import DAY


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


def _first_reaching(wall: Ints, zone: str) -> Ints:
    """Resolve times near a clock change; pandas' "shift_forward" assumes gaps of one hour."""

    before, after = (to_wall(probe, zone) - probe for probe in (wall - DAY, wall + DAY))
    low, high = wall - np.maximum(before, after), wall - before
    while (low < high).any():  # Only in a gap: bisect for the instant of the change.
        middle = (low + high) // 2
        is_past = to_wall(middle, zone) >= wall
        low, high = (
            np.where(is_past, low, np.minimum(middle + 1, high)),
            np.where(is_past, middle, high),
        )
    return np.asarray(high)


def _micros(index: pd.DatetimeIndex) -> Ints:
    return index.to_numpy(dtype="datetime64[us]").view(np.int64)
