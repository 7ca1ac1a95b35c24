"""The usual ways to write dates, matched in bulk and turned into microseconds.

`pandas.to_datetime` has no pattern for "13th", "Sept", "24:00", "GMT+2" or a zone's name after an
offset, and it reads the year 60 as 2060.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparse_io._arrays import Ints, Mask
from sparse_io._labels import as_arrow_text
from sparse_io._schema import DAY, HOUR, MINUTE, SECOND

MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {name[:n]: i + 1 for i, name in enumerate(MONTH_NAMES) for n in (3, 4, len(name))}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_OFFSET = r"(?P<sign>[+-])(?P<zone_h>\d\d?):?(?P<zone_m>\d\d)?"
_ZONE_NAME = r"(?: ?\([a-z ]+\)|\[[a-z_/-]+\]| [a-z]{3,5})?"  # It adds nothing to an offset.
_ZONE = rf" ?(?P<utc>z|utc|gmt)? ?(?:{_OFFSET}{_ZONE_NAME})?"
_TIME = rf"(?:(?:t|[-_]|(?P<colon>:)|,? +(?:at )?){_CLOCK}{_ZONE})?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_NAMED_MONTH = r"(?P<month_name>[a-z]{3,9})\.?"
_LAYOUTS = (
    rf"(?P<year>\d{{4}})[-/.](?P<month>\d{{1,2}})[-/.]{_DAY}{_TIME}",
    rf"(?P<left>\d{{1,2}})(?P<mark>[-/.])(?P<right>\d{{1,2}})[-/.]{_YEAR}{_TIME}",
    rf"{_DAY}\.?[-/ ]?{_NAMED_MONTH},?[-/ ]?{_YEAR}{_TIME}",
    rf"{_NAMED_MONTH}[-/ ]+{_DAY},?[-/ ]{_YEAR}{_TIME}",
    rf"(?P<year>\d{{4}})[-/ ]{_NAMED_MONTH}[-/ ]{_DAY}{_TIME}",
    rf"{_NAMED_MONTH} +{_DAY} {_CLOCK}{_ZONE} (?P<year>\d{{4}})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)t(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?"
    + _ZONE,
    r"(?P<year>\d{4})-(?P<month>\d\d)",
    rf"{_NAMED_MONTH}[- ](?P<year>\d{{4}})",
)
# A field that a date lacks is 0. "left" and "right" are the day and the month in an unknown order,
# with a "mark" between them; "half" is 1 for AM and 2 for PM; a "colon" stands before the hour.
_FIELDS = (
    *("year", "month", "day", "left", "right", "hour", "minute", "second", "fraction"),
    *("half", "utc", "sign", "zone_h", "zone_m", "short_year", "colon", "mark", "precision"),
)
_MARKS = {"-": 1, "/": 2, ".": 3}
_PRECISIONS = ("month", "day", "second")  # By the field "precision".
FIRST_SHORT_YEAR = 1950  # Two digits mean a year of the century from this one, as in RFC 5322.


@dataclass(frozen=True)
class Times:
    """Microseconds since 1970: UTC where `is_instant`, otherwise on the wall clock.

    `precision` is the finest grain that their text shows.
    """

    micros: Ints
    is_valid: Mask
    is_instant: Mask
    precision: str = "second"


class DateText:
    """Date strings cut into fields, before the order of day and month is known."""

    def __init__(self, values: pd.Index[Any]) -> None:
        text = pc.utf8_lower(pc.utf8_trim_whitespace(as_arrow_text(values)))
        text = pc.replace_substring_regex(text, "[\u00a0\u202f]", " ")
        self._fields = {name: np.zeros(len(text), dtype=np.int64) for name in _FIELDS}
        self._fields["day"][:] = 1
        rows = np.arange(len(text))
        for layout in _LAYOUTS:
            if not rows.size:
                break
            parts = pc.extract_regex(text, f"^{_WEEKDAY}{layout}$")
            found = parts.is_valid().to_numpy(zero_copy_only=False)
            if found.any():
                self._store(rows[found], parts.drop_null())
                text, rows = text.filter(parts.is_null()), rows[~found]

    @property
    def needs_order(self) -> Mask:
        """The dates that differ between day first and month first."""
        return np.asarray(self._fields["left"] != self._fields["right"])

    @property
    def shows_order(self) -> Mask:
        """The dates in which one field is too large for a month."""
        return np.asarray(np.maximum(self._fields["left"], self._fields["right"]) > 12)

    @property
    def marks(self) -> Ints:
        """A number for the character between day and month, where their order matters."""
        return self._fields["mark"]

    @property
    def may_start_with_year(self) -> bool:
        """Whether dates such as 24-03-05 would lie closer together with the year first."""
        rows = self.has_short_year & (self.marks > 0)
        first, middle, last = (self._fields[name][rows] for name in ("left", "right", "year"))
        last = last % 100
        are_dates = rows.any() and middle.max() <= 12 and 1 <= last.min() <= last.max() <= 31
        return bool(are_dates and np.ptp(first) < np.ptp(last))

    @property
    def has_short_year(self) -> Mask:
        """The dates whose century was guessed."""
        return np.asarray(self._fields["short_year"] > 0)

    @property
    def has_offset(self) -> Mask:
        """The times written with an offset from UTC other than zero."""
        return np.asarray(self._fields["zone_h"] + self._fields["zone_m"] > 0)

    def times(self, day_first: bool) -> Times:
        """The times, with `day_first` deciding such dates as 03/04/2020."""
        f = self._fields
        day, month = (f["left"], f["right"]) if day_first else (f["right"], f["left"])
        has_month = f["month"] > 0
        day = np.where(has_month, f["day"], day)
        month = np.where(has_month, f["month"], month)
        months = (f["year"] - 1970) * 12 + month - 1
        start, end = _first_days(months), _first_days(months + 1)
        hour = np.where(f["half"], f["hour"] % 12 + 12 * (f["half"] - 1), f["hour"])
        clock = hour * HOUR + f["minute"] * MINUTE + f["fraction"]
        clock += np.minimum(f["second"], 59) * SECOND  # A leap second stays in its minute.
        offset = f["sign"] * (f["zone_h"] * HOUR + f["zone_m"] * MINUTE)
        is_valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
        is_valid &= (clock <= DAY) & (f["minute"] < 60) & (f["second"] <= 60)
        is_valid &= ((f["half"] == 0) | (f["hour"] <= 12)) & (f["zone_h"] < 24) & (f["zone_m"] < 60)
        # In syslog's "Jan 5 10:20:30" the 10 is the hour, and there is no year.
        is_valid &= (f["short_year"] == 0) | (f["colon"] == 0)
        micros = (start + day - 1) * DAY + clock - offset
        precision = _PRECISIONS[f["precision"][is_valid].max(initial=0)]
        return Times(micros, is_valid, (f["utc"] > 0) | (f["sign"] != 0), precision)

    def _store(self, rows: Ints, parts: Any) -> None:
        f = self._fields
        for field in parts.type:
            name, text = field.name, parts.field(field.name)
            if name == "month_name":
                f["month"][rows] = _look_up(text, _MONTHS)
            elif name == "half":
                f[name][rows] = _look_up(text, {"a": 1, "p": 2})
            elif name == "mark":
                f[name][rows] = _look_up(text, _MARKS)
            elif name == "sign":
                f[name][rows] = _look_up(text, {"+": 1, "-": -1})
            elif name in ("utc", "colon"):
                f[name][rows] = pc.binary_length(text).to_numpy()
            else:
                pad = pc.ascii_rpad(text, 6, "0") if name == "fraction" else text
                f[name][rows] = pc.ascii_lpad(pad, 1, "0").cast(pa.int64()).to_numpy()
        short = rows[pc.binary_length(parts.field("year")).to_numpy() == 2]
        f["short_year"][short] = 1
        f["year"][short] = FIRST_SHORT_YEAR + (f["year"][short] - FIRST_SHORT_YEAR) % 100
        if parts.type.get_field_index("hour") >= 0:  # Each such layout has a day.
            has_clock = pc.binary_length(parts.field("hour")).to_numpy() > 0
            f["precision"][rows] = np.where(has_clock, 2, 1)


def parse_iso(values: pd.Index[Any]) -> Times | None:
    """The fast path, for values that are all ISO 8601 without an offset; otherwise None."""
    text = as_arrow_text(values)
    try:
        stamps = text.cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        return None
    micros = stamps.cast(pa.int64()).to_numpy()
    has_clock = pc.any(pc.greater(pc.binary_length(text), len("2024-03-04"))).as_py()
    everywhere = np.ones(len(micros), np.bool_)
    return Times(micros, everywhere, ~everywhere, "second" if has_clock else "day")


def _first_days(months: Ints) -> Ints:
    """The day on which each month starts, with both counted from 1970."""
    return months.astype("datetime64[M]").astype("datetime64[D]").view(np.int64)


def _look_up(text: Any, table: dict[str, int]) -> Ints:
    found = pc.index_in(text, value_set=pa.array(list(table))).fill_null(-1).to_numpy()
    return np.asarray(np.take([*table.values(), 0], found), dtype=np.int64)
