"""The usual ways to write dates, brought by tables of patterns into forms that pandas reads.

Each value is first cut into its date, its time of day and its offset. These need few patterns, and
have few distinct values to read.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sparse_io._arrays import Ints, Mask
from sparse_io._labels import as_arrow_text
from sparse_io._schema import DAY, HOUR, SECOND

MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
FIRST_SHORT_YEAR = 1950  # Two digits mean a year of the century from this one, as in RFC 5322.

_PARTS = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    r"(?P<date>\d\d?(?P<mark>[-/.])\d\d?[-/.](?:\d{4}|\d\d)|\d{4}[-/.]\d\d?[-/.]\d\d?|\d{8}"
    r"|\d{4}-?w\d\d?(?:-?[1-7])?|\d{4}-\d\d|[\d./ -]*[a-z]{2}[a-z\d,./ -]*?\d(?:st|nd|rd|th)?)"
    r"(?:(?P<clock>t\d{4}|(?:[-_:t]|,? +(?:at )?)\d\d?:\d\d)"
    r"(?::?(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d{1,6})\d*)?)? ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<offset>\d\d?:\d\d|\d{4}|\d\d?)"
    r"(?: ?\([a-z ]+\)|\[[a-z_/-]+\]| [a-z]{3,5})?)?"  # A zone's name adds nothing to an offset.
    r"(?P<year> \d{4})?)?$"
)
# Tables of replacements, which bring a date into the order year, month, day: pandas reads that ten
# times as fast as any other. April becomes "m4", since %b would follow the locale of the process.
_NAMES = {
    r"(\d)(?:st|nd|rd|th)\b": r"\1",
    **{f"{name}|{name[:4]}|{name[:3]}": f" m{n} " for n, name in enumerate(MONTH_NAMES, 1)},
}
_WEEKS = {r"^(\d{4})-?w(\d\d?)-?([1-7]?)$": r"\1 w\2 \3"}
_SPACES = {r"^(\d{4})(\d\d)(\d\d)$": r"\1 \2 \3", "[-/., ]+": " ", "^ | $": ""}
_LAYOUTS = {
    r"^(\d{4} w\d+)$": r"\1 1",  # A week stands for its Monday.
    r"^(m?\d\d? \w+) ([5-9]\d)$": r"\1 19\2",  # From FIRST_SHORT_YEAR on.
    r"^(m?\d\d? \w+) ([0-4]\d)$": r"\1 20\2",
    r"^(\d\d?) m(\d+) (\d{4})$": r"\3 \2 \1",
    r"^m(\d+) (\d\d?) (\d{4})$": r"\3 \1 \2",
    r"^m(\d+) (\d{4})$": r"\2 \1",
    r"^(\d{4}) m(\d+ \d+)$": r"\1 \2",
}
_EITHER_ORDER = r"^(\d\d?) (\d\d?) (\d{4})$"
_TIDY_CLOCK = {r"^\D+|\.": "", r"^(\d\d):?(\d\d)": r"\1:\2", r"^00?(:\d\d[ap])": r"12\1"}
_DATES = ("%Y %m %d", "%Y %m", "%G w%V %u")
_CLOCKS = ("%H:%M", "%I:%Mam", "%I:%Mpm", "%H")
_SHAPES = {"%Y": r"\d{4}", "%G": r"\d{4}", "%m": "(0?[1-9]|1[0-2])"}
_APACHE = r"^\d\d/[A-Z][a-z][a-z]/\d{4}:\d\d:\d\d:\d\d [+-]\d{4}$"
_SHORT_MONTHS = [name[:3].title() for name in MONTH_NAMES]


@dataclass(frozen=True)
class Times:
    """Microseconds since 1970: UTC where `is_instant`, otherwise on the wall clock.

    `precision` is the finest grain that their text shows, and `has_offset` marks those with another
    offset than 0. With `is_utc`, that clock is UTC's although the times do not say so.
    """

    micros: Ints
    is_valid: Mask
    is_instant: Mask
    precision: str = "second"
    has_offset: Mask | None = None
    is_utc: bool = False


class DateText:
    """Date strings, read both with the day first and with the month first.

    `needs_order` marks those that differ between the two, and `shows_order` those that fit only
    one. `marks` has a number for the character between day and month, or 0 if their order is plain.
    """

    def __init__(self, values: pd.Index[Any]) -> None:
        text = pc.utf8_lower(pc.utf8_trim_whitespace(as_arrow_text(values)))
        parts = pc.extract_regex(pc.replace_substring_regex(text, "[\u00a0\u202f]", " "), _PARTS)
        part = {name: pc.struct_field(parts, name).fill_null("") for name in parts.type.names}
        self.marks: Ints = pc.index_in(part["mark"], pa.array(["", *"-/."])).to_numpy()

        dates, rows = _distinct(part["date"], part["year"])
        has_names = _matches(dates, "[a-z]").any()
        self._dates = _replace(dates, _NAMES | _WEEKS | _SPACES if has_names else _SPACES)
        dates = _replace(self._dates, _LAYOUTS)
        by_day = _parse(_replace(dates, {_EITHER_ORDER: r"\3 \2 \1"}), _DATES)
        by_month = _parse(_replace(dates, {_EITHER_ORDER: r"\3 \1 \2"}), _DATES)
        self.needs_order: Mask = (by_day.view(np.int64) != by_month.view(np.int64))[rows]
        self.shows_order: Mask = (np.isnat(by_day) != np.isnat(by_month))[rows]
        self.has_short_year: Mask = _matches(self._dates, r"^m?\d\d? \w+ \d\d$")[rows]
        self._has_day = _matches(self._dates, " .* ")[rows]
        self._has_week = _matches(self._dates, " w")[rows]
        self._by_day, self._by_month = by_day[rows], by_month[rows]

        clock, offset = _time_of_day(part["clock"], part["half"]), _time_of_day(part["offset"])
        seconds = np.minimum(_integers(part["second"]), 59)  # A leap second stays in its minute.
        clock += seconds * SECOND + _integers(pc.ascii_rpad(part["fraction"], 6, "0"))
        self._has_clock, self._has_offset = _is_filled(part["clock"]), offset.view(np.int64) > 0
        # In syslog's "Jan 5 10:20:30" the 10 is the hour, and there is no year.
        lacks_year = self.has_short_year & _matches(part["clock"], "^:")
        is_too_late = (clock > DAY) | (offset >= DAY)
        clock[lacks_year | is_too_late | (self._has_clock & ~self._has_day)] = "NaT"
        self._from_midnight = clock + np.where(_matches(part["sign"], "-"), offset, -offset)
        self._is_instant = _is_filled(part["utc"]) | _is_filled(part["sign"])

    @property
    def may_start_with_year(self) -> bool:
        """Whether dates such as 24-03-05 would lie closer together with the year first."""
        short = self._dates.filter(_matches(self._dates, r"^\d\d? \d\d? \d\d$")).to_pylist()
        first, middle, last = np.array([date.split() for date in short], int).reshape(-1, 3).T
        are_dates = short and middle.max() <= 12 and 1 <= last.min() <= last.max() <= 31
        return bool(are_dates and np.ptp(first) < np.ptp(last))

    def times(self, day_first: bool) -> Times:
        """The times, with `day_first` deciding such dates as 03/04/2020."""
        times = (self._by_day if day_first else self._by_month) + self._from_midnight
        is_valid = ~np.isnat(times)
        shown = {"second": self._has_clock, "day": self._has_day, "week": self._has_week}
        precision = next((grain for grain, has in shown.items() if has[is_valid].any()), "month")
        return Times(times.view(np.int64), is_valid, self._is_instant, precision, self._has_offset)


def parse_fixed(values: pd.Index[Any]) -> Times | None:
    """The fast path, for values that are all ISO 8601, or all as Apache writes them; else None."""
    text = as_arrow_text(values)
    if _matches(text[:1], _APACHE).any() and _matches(text, _APACHE).all():
        text = _apache_as_iso(text)
    is_instant = bool(_matches(text[:1], ":.*[Z+-]").any())
    unit = "ns" if _matches(text[:1], r"\.\d{7}").any() else "us"
    kind = pa.timestamp(unit, "UTC" if is_instant else None)
    try:
        text[:1].cast(kind)  # A cast goes on after its first failure, and each of those is slow.
        stamps = text.cast(kind).cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    micros = stamps // 1000 if unit == "ns" else stamps
    has_clock = pc.any(pc.greater(pc.binary_length(text), len("2024-03-04"))).as_py()
    has_offset = None
    if is_instant:
        ends = (np.asarray(pc.ends_with(text, end)) for end in ("Z", "+00", "0000", "00:00"))
        has_offset = ~np.logical_or.reduce(list(ends))
    everywhere = np.ones(len(micros), np.bool_)
    precision = "second" if has_clock else "day"
    return Times(micros, everywhere, everywhere & is_instant, precision, has_offset)


def _apache_as_iso(text: Any) -> Any:
    """Rewrite 10/Oct/2000:13:55:36 -0700. A month that is unknown becomes 00."""
    raw = text.cast(pa.binary())
    months = pc.index_in(pc.binary_slice(raw, 3, 6), pa.array(_SHORT_MONTHS, pa.binary()))
    numbers = pa.array([f"-{month:02}-" for month in range(13)], pa.binary())
    year, day, clock, offset = (
        pc.binary_slice(raw, *span) for span in [(7, 11), (0, 2), (12, 20), (21, 26)]
    )
    month = numbers.take(pc.add(months.fill_null(-1), 1))
    return pc.binary_join_element_wise(year, month, day, b"T", clock, offset, b"").cast(pa.string())


def _distinct(*parts: Any) -> tuple[Any, Ints]:
    """The distinct texts of the joined parts, and each row's position among them."""
    joined = pc.binary_join_element_wise(*parts, pa.scalar("", pa.large_string()))
    encoded = joined.dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def _replace(text: Any, replacements: dict[str, str]) -> Any:
    for pattern, replacement in replacements.items():
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _parse(text: Any, patterns: Sequence[str]) -> NDArray[np.datetime64]:
    """Each text by the pattern that fits it; NaT if none does."""
    times = np.full(len(text), "NaT", "datetime64[us]")
    for pattern in patterns:
        # pandas gets only text of the right shape: it is slow to fail, and always accepts "now".
        shape = re.sub("%.", lambda code: _SHAPES.get(code[0], r"\d\d?"), pattern)
        fits = _matches(text, f"^{shape}$")
        if fits.any():
            times[fits] = by_pattern(pd.Index(np.asarray(text.filter(fits))), pattern)
    return times


def by_pattern(text: pd.Index[Any], pattern: str, utc: bool = False) -> pd.DatetimeIndex:
    """Parse by a strptime pattern, with NaT for what does not fit."""
    stamps = pd.to_datetime(text, format=pattern, errors="coerce", utc=utc, cache=False)
    if "%V" not in pattern:
        return stamps
    # pandas 2 takes week 53 of a year that has none for the next year's first.
    years = stamps.isocalendar()["year"]
    is_own_year = [str(year) in str(each) for year, each in zip(years, text, strict=True)]
    return pd.DatetimeIndex(stamps.where(is_own_year))


def _time_of_day(*parts: Any) -> NDArray[np.timedelta64]:
    """Hours and minutes as a span of time, which is 0 for an empty text."""
    clocks, rows = _distinct(*parts)
    clocks = _replace(clocks, _TIDY_CLOCK)
    spans = _parse(clocks, _CLOCKS) - np.datetime64("1900-01-01")
    spans[_matches(clocks, "pm")] += 12 * HOUR
    spans[_matches(clocks, "^24:00$")] = DAY
    spans[~_is_filled(clocks)] = 0
    return spans[rows]


def _integers(text: Any) -> Ints:
    return np.asarray(pc.ascii_lpad(text, 1, "0").cast(pa.int64()))


def _matches(text: Any, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(text, pattern))


def _is_filled(text: Any) -> Mask:
    return np.asarray(pc.binary_length(text)) > 0
