"""The record of how events became a tensor, so that later events can be read in the same way."""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sparse_io._errors import InvalidDataError, did_you_mean

SECOND = 1_000_000  # Times are int64 microseconds throughout.
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY

MAX_BINS = 2_000_000
CYCLES = ("hour_of_day", "day_of_week", "month_of_year")
MONTHS_PER_GRAIN = {"month": 1, "quarter": 3, "year": 12}
GRAINS = ("minute", "hour", "day", "week", *MONTHS_PER_GRAIN)
_UNITS = {
    **dict.fromkeys(("s", "sec", "second"), SECOND),
    **dict.fromkeys(("min", "minute"), MINUTE),
    **dict.fromkeys(("h", "hr", "hour"), HOUR),
    **dict.fromkeys(("d", "day"), DAY),
    **dict.fromkeys(("w", "week"), WEEK),
}
LOG_BASES = {"log2": 2, "log10": 10}
_PREFIXES = re.compile(r"/([0-9]{1,3})(?:/([0-9]{1,3}))?")
_V6_NETWORK = 64


def prefix_lengths(bins: str) -> tuple[int, int] | None:
    """The bits kept of IPv4 and IPv6 addresses under "/24", "/48" or "/24/48"; else None."""
    match = _PREFIXES.fullmatch(bins)
    if match is None:
        return None
    first = int(match[1])
    if match[2] or first <= 32:
        v4, v6 = first, int(match[2] or _V6_NETWORK)
    else:  # Only IPv6 has a prefix that long.
        v4, v6 = 32, first
    return (v4, v6) if v4 <= 32 and v6 <= 128 else None


def bin_numbers(bins: str) -> list[float] | None:
    """A positive width such as "100", or rising edges such as "0,18,65"; else None."""
    try:
        numbers = [float(word) for word in bins.split(",")]
    except ValueError:
        return None
    is_rising = all(low < high for low, high in itertools.pairwise([-math.inf, *numbers, math.inf]))
    return numbers if is_rising and (len(numbers) > 1 or numbers[0] > 0) else None


def grain_width(grain: str) -> int | None:
    """The microseconds in a grain such as "hour" or "15min"; None if it has no fixed width."""
    match = re.fullmatch(r"([1-9][0-9]{0,4})? ?([a-z]+?)s?", grain)
    if match is None or match[2] not in _UNITS:
        return None
    return int(match[1] or 1) * _UNITS[match[2]]


@dataclass(frozen=True)
class ModeSpec:
    """A mode: a column's labels, its times by grain or by cycle, or its numbers or networks."""

    column: str
    grain: str | None = None
    cycle: str | None = None
    bins: str | None = None

    @classmethod
    def parse(cls, text: str) -> ModeSpec:
        """Read "column", "column:grain", "column:cycle" or "column:bins"."""
        column, colon, suffix = text.rpartition(":")
        if not colon:
            return cls(text)
        suffix = suffix.strip().lower()
        if suffix in CYCLES:
            return cls(column, cycle=suffix)
        if suffix in GRAINS or grain_width(suffix):
            return cls(column, grain=suffix)
        if suffix in LOG_BASES or prefix_lengths(suffix) or bin_numbers(suffix):
            return cls(column, bins=suffix)
        raise InvalidDataError(
            f"The mode {text!r} has the unknown unit {suffix!r}."
            f"{did_you_mean(suffix, [*GRAINS, *CYCLES, *LOG_BASES])} For times, use a grain "
            f"({', '.join(GRAINS)}), a span (30s, 15min, 6h, 2d) or a cycle "
            f"({', '.join(CYCLES)}); for numbers, log2, log10, a width (100) or rising edges "
            "(0,18,65); for addresses, a prefix (/24)."
        )

    @property
    def name(self) -> str:
        """The mode's name in the tensor."""
        return f"{self.column}:{self.cycle}" if self.cycle else self.column

    @property
    def is_time(self) -> bool:
        """Whether the column is read as times."""
        return bool(self.grain or self.cycle)

    @property
    def is_network(self) -> bool:
        """Whether the column is read as IP addresses."""
        return (self.bins or "").startswith("/")

    @property
    def unit(self) -> str | None:
        """What follows the colon."""
        return self.grain or self.cycle or self.bins

    def __str__(self) -> str:
        return f"{self.column}:{self.unit}" if self.unit else self.column


@dataclass(frozen=True)
class TimeColumn:
    """How a column of times was read.

    `date_format` is a value for that option, given or inferred; None if the dates needed none.
    `tz` is the zone of the bins, None for wall-clock times. `first` and `last` are the times of
    the earliest and latest event, in ISO 8601. `gaps` are the spans in which events were not
    recorded, with None for an open end: outside `start` and `end`, or up to an outlying date. Every
    time on the clock is a multiple of `step` microseconds, which is a day for dates.
    `clock_format` is that of the times of day, where they are joined to the dates and need one.
    """

    column: str
    date_format: str | None
    tz: str | None
    first: str
    last: str
    gaps: tuple[tuple[str | None, str | None], ...] = ()
    step: int = 1
    clock_format: str | None = None

    @property
    def is_unmarked_utc(self) -> bool:
        """Whether the times are in UTC although the bins have no zone, as they count from 1970."""
        return self.tz is None and (self.date_format or "").startswith("epoch")


@dataclass(frozen=True)
class EventSchema:
    """How a table of events was counted. `modes` is in the tensor's order.

    `split` pairs columns with their separators, `decimals` with their decimal marks, and
    `min_count` modes with the fewest events for which a label is kept. `compared_times` are the
    columns that `where` compares with times, and `names` those given to a table without a header.
    """

    modes: tuple[ModeSpec, ...]
    count: str | None = None
    times: tuple[TimeColumn, ...] = ()
    shared: tuple[tuple[str, ...], ...] = ()
    missing: str = "error"
    split: tuple[tuple[str, str], ...] = ()
    decimals: tuple[tuple[str, str], ...] = ()
    bad_dates: str = "error"
    min_count: tuple[tuple[str, float], ...] = ()
    where: str | None = None
    distinct: str | bool = False
    compared_times: tuple[TimeColumn, ...] = ()
    names: tuple[str, ...] = ()

    def time_column(self, column: str) -> TimeColumn | None:
        """The record of one column of times, if it was read as such."""
        records = (*self.times, *self.compared_times)
        return next((time for time in records if time.column == column), None)

    def with_time_column(self, record: TimeColumn) -> EventSchema:
        """The schema with another record of one mode's column of times."""
        times = (record if each.column == record.column else each for each in self.times)
        return dataclasses.replace(self, times=tuple(times))

    def to_json(self) -> dict[str, Any]:
        """The schema as plain dicts, lists and strings."""
        optional = {
            "where": self.where,
            "distinct": self.distinct,
            "compared_times": list(map(_time_json, self.compared_times)),
            "names": list(self.names),
        }
        return {
            "modes": [dataclasses.asdict(mode) for mode in self.modes],
            "count": self.count,
            "times": list(map(_time_json, self.times)),
            "shared": [list(group) for group in self.shared],
            "missing": self.missing,
            "split": dict(self.split),
            "decimals": dict(self.decimals),
            "bad_dates": self.bad_dates,
            "min_count": dict(self.min_count),
            **{key: value for key, value in optional.items() if value},
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> EventSchema:
        """The inverse of `to_json`."""
        try:
            return cls(
                modes=tuple(ModeSpec(**mode) for mode in data["modes"]),
                count=data["count"],
                times=tuple(map(_time_column, data["times"])),
                shared=tuple(tuple(group) for group in data["shared"]),
                missing=data["missing"],
                split=tuple(data.get("split", {}).items()),
                decimals=tuple(data.get("decimals", {}).items()),
                bad_dates=data.get("bad_dates", "error"),
                min_count=tuple((m, float(n)) for m, n in data.get("min_count", {}).items()),
                where=data.get("where"),
                distinct=data.get("distinct", False),
                compared_times=tuple(map(_time_column, data.get("compared_times", ()))),
                names=tuple(data.get("names", ())),
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InvalidDataError(f"The event schema is damaged: {error!r}.") from None


def _time_json(time: TimeColumn) -> dict[str, Any]:
    data = dataclasses.asdict(time)
    if time.clock_format is None:
        del data["clock_format"]
    return data


def _time_column(data: Mapping[str, Any]) -> TimeColumn:
    gaps = tuple(tuple(gap) for gap in data.get("gaps", ()))
    return TimeColumn(**{**data, "gaps": gaps})
