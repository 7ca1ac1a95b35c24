"""The values in a condition. A value's spelling says how cells are read, never a column's type."""

from __future__ import annotations

import enum
import ipaddress
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pandas as pd

from sparse_io._errors import InvalidDataError, show
from sparse_io._modes import parse_address
from sparse_io._times import read_clocks

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_TIME = re.compile(r"[0-9]{4}-[0-9]{2}(?P<day>-[0-9]{2}([T ][0-9]{2}:[0-9:.Z +-]+)?)?")
_CLOCK = re.compile(r"[0-9]{1,2}:[0-9]{2}(:[0-9.]+)?")
_NETWORK = re.compile(r"([0-9]+(\.[0-9]+){3}|[0-9a-fA-F]*:[0-9a-fA-F.]*:[0-9a-fA-F:.]*)/[0-9.]+")


class Kind(enum.Enum):
    """What a value is. `COLUMN` stands for the cell of another column in the same row."""

    TEXT = enum.auto()
    EMPTY = enum.auto()
    TRUTH = enum.auto()
    NUMBER = enum.auto()
    TIME = enum.auto()
    CLOCK = enum.auto()
    ADDRESS = enum.auto()
    NETWORK = enum.auto()
    COLUMN = enum.auto()


@dataclass(frozen=True)
class Value:
    """A value as it was written, and its `meaning` as a number, a time, a network and so on."""

    kind: Kind
    text: str
    meaning: Any = None
    is_quoted: bool = True


def read_value(text: str, is_quoted: bool, is_bound: bool = False) -> Value:
    """A number in quotes is text, unless it is the bound of an ordering."""
    text = text.strip()
    if _NUMBER.fullmatch(text) and (is_bound or not is_quoted):
        return Value(Kind.NUMBER, text, Decimal(text))
    if text.lower() in ("true", "false") and not is_quoted:
        return Value(Kind.TRUTH, text.lower())
    if (time := _TIME.fullmatch(text)) and (is_bound or time["day"]):
        try:
            return Value(Kind.TIME, text, pd.Timestamp(text))
        except ValueError:
            if is_bound or not is_quoted:
                raise InvalidDataError(f"where names {show(text)}, which is no date.") from None
    if _CLOCK.fullmatch(text) and is_bound:
        clock = read_clocks(pd.Index([text]), None)
        if clock.is_valid[0]:
            return Value(Kind.CLOCK, text, int(clock.micros[0]))
    if _NETWORK.fullmatch(text):
        return Value(Kind.NETWORK, text, _network(text))
    if address := parse_address(text):
        return Value(Kind.ADDRESS, text, ipaddress.ip_network(address))
    return Value(Kind.TEXT if text else Kind.EMPTY, text, is_quoted=is_quoted)


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    host, _, bits = text.partition("/")
    try:
        return ipaddress.ip_network(f"{parse_address(host)}/{bits}", strict=False)
    except ValueError:
        raise InvalidDataError(
            f"where names {show(text)}, which is no network. Write one as 10.0.0.0/8 or fd00::/8."
        ) from None
