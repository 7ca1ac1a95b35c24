"""Single labels and time zones as JSON, keeping their types.

Text, bools, integers and None stand for themselves. Anything else is a list: a tag, then the parts.

Examples are ["date", "2020-02-29"], ["float", "0.1"] and ["tuple", 1, "a"]. There are tags for
floats, complex numbers, decimals, fractions, bytes, UUIDs, IP addresses and networks, tuples,
frozensets, NumPy numbers, pandas intervals, and the dates, times and spans of Python and pandas.
For a label of another class, `save` raises a ValueError that names the mode, and a pickle of the
model is good for its own release only.
"""

from __future__ import annotations

import datetime as dt
import ipaddress
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

# Types that `str` writes and their constructor reads back exactly.
_AS_TEXT: dict[str, Callable[[str], object]] = {
    kind.__name__: kind
    for kind in (
        float,
        complex,
        Decimal,
        Fraction,
        UUID,
        ipaddress.IPv4Address,
        ipaddress.IPv6Address,
        ipaddress.IPv4Network,
        ipaddress.IPv6Network,
    )
}


def encode_scalar(value: object) -> Any:
    """Return a label as JSON data; raises TypeError, with the type's name, if there is no form."""
    if value is None or type(value) in (str, bool, int):
        return value
    if _AS_TEXT.get(type(value).__name__) is type(value):
        return [type(value).__name__, str(value)]
    if value is pd.NA:
        return ["NA"]
    if value is pd.NaT:
        return ["NaT"]
    match value:
        case np.str_():
            return str(value)
        case np.number() | np.bool_() | np.datetime64():
            return ["numpy", value.dtype.str, value.tobytes().hex()]
        case bytes():
            return ["bytes", value.hex()]
        case tuple():
            return ["tuple", *map(encode_scalar, value)]
        case frozenset():
            return ["frozenset", *map(encode_scalar, value)]
        case pd.Timestamp():
            return ["Timestamp", encode_scalar(value.to_datetime64()), encode_zone(value.tzinfo)]
        case pd.Timedelta():
            return ["Timedelta", encode_scalar(value.to_timedelta64())]
        case pd.Period():
            return ["Period", value.ordinal, value.freqstr]
        case pd.Interval():
            return ["Interval", encode_scalar(value.left), encode_scalar(value.right), value.closed]
        case dt.datetime():
            return ["datetime", value.isoformat(), encode_zone(value.tzinfo)]
        case dt.date():
            return ["date", value.isoformat()]
        case dt.time():
            return ["time", value.isoformat()]
        case dt.timedelta():
            return ["timedelta", value.days, value.seconds, value.microseconds]
    raise TypeError(type(value).__name__)


def decode_scalar(data: Any) -> Any:
    """Invert `encode_scalar`."""
    match data:
        case None | str() | bool() | int():
            return data
        case [str(tag), str(text)] if tag in _AS_TEXT:
            return _AS_TEXT[tag](text)
        case ["NA"]:
            return pd.NA
        case ["NaT"]:
            return pd.NaT
        case ["numpy", dtype, digits]:
            return np.frombuffer(bytes.fromhex(digits), dtype=dtype)[0]
        case ["bytes", digits]:
            return bytes.fromhex(digits)
        case ["tuple", *parts]:
            return tuple(map(decode_scalar, parts))
        case ["frozenset", *parts]:
            return frozenset(map(decode_scalar, parts))
        case ["Timestamp", instant, zone]:
            stamp = pd.Timestamp(decode_scalar(instant))
            return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(decode_zone(zone))
        case ["Timedelta", span]:
            return pd.Timedelta(decode_scalar(span))
        case ["Period", ordinal, freq]:
            return pd.Period(ordinal=ordinal, freq=freq)
        case ["Interval", left, right, closed]:
            return pd.Interval(decode_scalar(left), decode_scalar(right), closed)
        case ["datetime", text, zone]:
            moment = dt.datetime.fromisoformat(text)
            return moment if zone is None else moment.astimezone(decode_zone(zone))
        case ["date", text]:
            return dt.date.fromisoformat(text)
        case ["time", text]:
            return dt.time.fromisoformat(text)
        case ["timedelta", days, seconds, microseconds]:
            return dt.timedelta(days, seconds, microseconds)
    raise ValueError(f"unknown label {data!r:.60}")


def encode_zone(zone: dt.tzinfo | None) -> str | float | None:
    """Return a zone's IANA name, or its fixed offset in seconds."""
    if zone is None:
        return None
    # zoneinfo, pytz and dateutil each keep the name in a different place.
    for attribute in ("key", "zone", "_filename"):
        name = getattr(zone, attribute, None)
        if isinstance(name, str):
            name = name.rpartition("zoneinfo/")[2]
            if not name.startswith("/"):
                return name
    offset = zone.utcoffset(None)
    if offset is not None:
        return offset.total_seconds()
    raise TypeError(f"time in the unnamed zone {zone!r}")


def decode_zone(data: str | float) -> dt.tzinfo:
    """Invert `encode_zone`."""
    return ZoneInfo(data) if isinstance(data, str) else dt.timezone(dt.timedelta(seconds=data))
