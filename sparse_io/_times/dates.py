"""Reading a column of times: which format it has, and in which zone it is binned."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from datetime import date, tzinfo
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io._arrays import Floats, Ints, Mask
from sparse_io._errors import InvalidDataError, plural, show
from sparse_io._labels import as_numbers, as_text, is_missing
from sparse_io._schema import DAY, SECOND
from sparse_io._tables import Column
from sparse_io._times import zones
from sparse_io._times.date_text import FIRST_SHORT_YEAR, DateText, Times, parse_iso
from sparse_io._times.timebins import days_in

ORDERS = ("dayfirst", "monthfirst")
# Microseconds per unit, and the time that 0 stands for.
_COUNTED_FROM = {
    "epoch_s": (SECOND, 0),
    "epoch_ms": (1000, 0),
    "epoch_us": (1, 0),
    "epoch_ns": (0.001, 0),
    "excel": (DAY, -25569 * DAY),
}
# A file that does not show its order of day and month may take it from dates this near.
_SAME_SERIES = np.timedelta64(14, "D")
_DIGIT_PATTERNS = {
    4: "%Y",
    6: "%Y%m",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_EPOCH_UNITS = ("epoch_s", "epoch_ms", "epoch_us", "epoch_ns")
# A unit is guessed only if it gives times in these years. Windows', .NET's and Apple's counts,
# and digits such as 240304100000, give others.
_LIKELY_EPOCHS = np.array(["1997", "2038"], dtype="datetime64[us]").view(np.int64).tolist()
_DAYS_FROM_1900_TO_1904 = 1462
# The finest grain that each code of a pattern tells, and each frequency of pandas' periods.
_PATTERN_PRECISIONS = {
    "second": "SfsTXcr",
    "minute": "MR",
    "hour": "HI",
    "day": "dejaAwuxDF",
    "week": "UWV",
    "month": "mbB",
}
_PERIOD_PRECISIONS = {
    "Y": "year",
    "Q": "quarter",
    "M": "month",
    "W": "week",
    "D": "day",
    "B": "day",
    "h": "hour",
    "min": "minute",
}
# Under a guessed unit, a time this close to 1970 is a stand-in or counts a coarser unit.
_NEAR_EPOCH = 10**7 * SECOND
# The years 1 and 9999 are databases' stand-ins for "no date", and overflow under an offset.
_EARLIEST, _LATEST = np.array(["0002", "9999"], dtype="datetime64[us]").view(np.int64).tolist()


# What a warning says that some rows have.
_AT_CLOCK_CHANGE = (
    "a local time that a clock change in {zone} repeats or skips, read as the first of the two or "
    "as the time after the gap"
)
_WITHOUT_YEAR = "a date without a year, labelled as in 1900, in which 29 February is no date"
_SHORT_YEAR = (
    f"a two-digit year, read as the last field and as {FIRST_SHORT_YEAR} to {FIRST_SHORT_YEAR + 99}"
)
_WITH_OFFSET = (
    "a time with an offset, binned in UTC; for local days and hours name a zone, "
    'as in tz="Europe/Paris"'
)


class DateReader:
    """Reads one column, batch by batch, keeping what earlier batches showed about its format.

    With `expects_years`, to read four digits as a year is no guess. `precision` is the finest
    grain that the values' text or type shows, and `omits` is "year" or "date" if their
    pattern has none.
    """

    def __init__(
        self,
        column: str,
        date_format: str | None,
        tz: str | tzinfo | None,
        expects_years: bool = False,
    ) -> None:
        self.column, self._expects_years = column, expects_years
        self.date_format = _check_format(date_format)
        self.zone = None if tz is None else zones.zone_name(tz)
        self.ambiguous: str | None = None  # A date that needs the order, while that is unknown.
        self._is_zone_given = tz is not None
        self._has_wall_times = False
        self._has_format = self._is_format_given = date_format is not None
        self._is_format_from_file = False  # Such a format need not suit the other files.
        self.precision = "year"
        self.omits: str | None = None
        # By the mark between day and month, in this table: a date that was read in the inferred
        # order and fits the other too, and whether any date has shown that order.
        self._unclear: dict[int, str] = {}
        self._shown: set[int] = set()
        self._unconfirmed: list[tuple[str, int, str]] = []  # A table, a separator and a date.
        self._ever_shown: set[int] = set()
        self._guesses: list[str] = []
        self._guessed_rows: Counter[str] = Counter()

    def infer_format(self, values: pd.Index[Any], known: str | None = None) -> None:
        """Find the format, if there is none yet: the `known` one, or else from these values."""
        if known and not self._has_format:
            self.date_format = known
            self._has_format = self._is_format_given = self._is_format_from_file = True
        values = _as_timestamps(values)
        if self._has_format or values.empty or isinstance(values, pd.DatetimeIndex):
            return
        numbers = as_numbers(values[:: max(len(values) // 1000, 1)], either_mark=True)
        if np.isfinite(numbers).mean() > 0.5:
            self._infer_from_numbers(numbers[np.isfinite(numbers)])
            return
        text = as_text(values)
        if parse_iso(text) is None:
            self._infer_order(text)

    def read(self, values: pd.Index[Any], rows: Ints | None = None) -> tuple[Ints, Mask]:
        """Microseconds, in UTC if there is a zone, and which values are dates at all.

        `rows` says how many rows hold each value, for the count in `notes`.
        """
        guesses: dict[str, Mask] = {}
        values, precision_of_type = _as_timestamps(values), _precision_of_type(values)
        times = self._parse(values, guesses)
        if times.is_valid.any():
            self.precision = min(self.precision, precision_of_type or times.precision, key=days_in)
        is_valid = times.is_valid & (times.micros >= _EARLIEST) & (times.micros < _LATEST)
        micros = np.where(is_valid, times.micros, 0)
        is_wall = is_valid & ~times.is_instant
        if not self._is_zone_given:
            self._adopt_zone(values, is_wall.any(), (is_valid & times.is_instant).any())
        elif self.zone is not None and is_wall.any():
            instants, is_unclear = zones.to_instants(micros, self.zone)
            micros = np.where(is_wall, instants, micros)
            guesses[_AT_CLOCK_CHANGE.format(zone=self.zone)] = is_wall & is_unclear
        if rows is not None:
            for guess, where in guesses.items():
                self._guessed_rows[guess] += int(rows[where & is_valid].sum())
        return micros, is_valid

    def read_column(self, column: Column, rows: Ints) -> tuple[Ints, Mask]:
        """As `read`, with what the file's format tells of the values."""
        values = column.distinct
        if column.is_utc and self._is_zone_given and isinstance(values, pd.DatetimeIndex):
            values = values.tz_localize("UTC")
        if column.counts_from_1904 and self.date_format == "excel" and values.dtype.kind != "M":
            values = pd.Index(as_numbers(values, either_mark=True) + _DAYS_FROM_1900_TO_1904)
        return self.read(values, rows)

    def end_table(self, table: str) -> None:
        """Note the dates whose order of day and month the table itself has not shown."""
        unclear = [(mark, date) for mark, date in self._unclear.items() if mark not in self._shown]
        self._unconfirmed += [(table, mark, date) for mark, date in unclear]
        self._ever_shown |= self._shown
        self._unclear, self._shown = {}, set()

    def check_borrowed_order(self, days: NDArray[np.datetime64]) -> None:
        """Refuse the dates that `end_table` noted, unless they lie near ones that show the order.

        Otherwise they may come from a country with another order. `days` are those with events.
        """
        after_twelfth = days[(days - days.astype("datetime64[M]")).astype(int) >= 12]
        for table, mark, text in self._unconfirmed:
            micros = DateText(pd.Index([text])).times(self.date_format == "dayfirst").micros
            distances = np.abs(after_twelfth - micros.astype("datetime64[us]")[0])
            if mark not in self._ever_shown or not (distances <= _SAME_SERIES).any():
                raise self.ambiguity(table, text)

    def adopt_format(self, other: DateReader) -> bool:
        """Use another reader's format and zone, where this one has none.

        True if that reader has read its rows as this one now would.
        """
        if other._has_format and not self._has_format:
            self.date_format, self._guesses = other.date_format, other._guesses.copy()
            self._has_format, self._is_format_from_file = True, other._is_format_from_file
            self._is_format_given = other._is_format_given
        self.ambiguous = None if self._has_format else self.ambiguous or other.ambiguous
        self.zone = self.zone or other.zone
        self._has_wall_times |= other._has_wall_times
        self._refuse_mixed_zones()
        is_alike = other.date_format in (None, self.date_format) and other.zone in (None, self.zone)
        return is_alike and other.ambiguous is None

    def merge(self, later: DateReader) -> None:
        """Add what a reader of later rows has seen."""
        self._guessed_rows += later._guessed_rows
        self._unconfirmed += later._unconfirmed
        self._ever_shown |= later._ever_shown
        self._unclear = later._unclear | self._unclear
        self._shown |= later._shown
        self.precision = min(self.precision, later.precision, key=days_in)
        self.omits = self.omits or later.omits

    def ambiguity(self, source: str, example: str | None = None) -> InvalidDataError:
        """The error for dates whose order no row has shown."""
        return InvalidDataError(
            f"The dates in column {self.column!r} of {source} are ambiguous: in "
            f"{show(example or self.ambiguous)} the day or the month may come first. Give the "
            'order with date_format="dayfirst" or date_format="monthfirst".'
        )

    def in_micros(self, time: pd.Timestamp) -> int:
        """A time that the caller names, on the scale of those that were read."""
        micros = np.array([time.as_unit("us").asm8]).view(np.int64)
        if time.tz is None and self.zone is not None:
            micros = zones.to_instants(micros, self.zone)[0]
        elif time.tz and self.zone is None and not (self.date_format or "").startswith("epoch"):
            raise InvalidDataError(
                f"The time {time} has an offset, but those in column {self.column!r} have none. "
                'Leave it out, or name their zone, as in tz="UTC".'
            )
        return int(micros[0])

    def notes(self) -> list[str]:
        """A sentence for each thing that was guessed."""
        return self._guesses + [
            f"In {plural(n_rows, 'row')}, column {self.column!r} has {guess}."
            for guess, n_rows in self._guessed_rows.items()
            if n_rows
        ]

    def _infer_from_numbers(self, numbers: Floats) -> None:
        self.date_format = _likely_pattern(numbers) or _likely_unit(float(np.median(numbers)))
        if self.date_format is None:
            raise InvalidDataError(
                f"Column {self.column!r} holds numbers such as {numbers[0]:.15g}, not dates. Say "
                'what they count with date_format="epoch_s" (or epoch_ms, epoch_us, epoch_ns) '
                'or date_format="excel", give their pattern, as in date_format="%y%m%d%H%M", or '
                "name the column without a time unit."
            )
        self._has_format = True
        if self._expects_years and self.date_format == "%Y":
            return
        self._guesses.append(
            f"Column {self.column!r} holds numbers such as {numbers[0]:.15g}; all were read as "
            f'with date_format="{self.date_format}". Give that option to confirm or change this.'
        )

    def _infer_order(self, text: pd.Index[Any]) -> None:
        dates = DateText(text)
        if not dates.needs_order.any():
            return
        if dates.may_start_with_year:
            raise InvalidDataError(
                f"The dates in column {self.column!r} are ambiguous: in "
                f"{show(text[int(dates.has_short_year.argmax())])} the year may come first or "
                'last. Give their pattern, as in date_format="%y-%m-%d"; or, if it comes last, '
                'date_format="dayfirst" or date_format="monthfirst".'
            )
        by_day, by_month = dates.times(True).is_valid, dates.times(False).is_valid
        unclear = dates.needs_order & by_day
        if (by_day != by_month).any():
            self.date_format = "dayfirst" if by_day.sum() > by_month.sum() else "monthfirst"
            self._has_format, self.ambiguous = True, None
        elif unclear.any() and self.ambiguous is None:
            self.ambiguous = text[int(unclear.argmax())]

    def _parse(self, values: pd.Index[Any], guesses: dict[str, Mask]) -> Times:
        if isinstance(values, pd.DatetimeIndex):
            return _from_timestamps(values)
        if self._is_format_from_file and np.isnan(as_numbers(values)).all():
            dates = DateText(as_text(values))
            either = dates.times(day_first=False)
            return replace(either, is_valid=either.is_valid & ~dates.needs_order)
        if self.date_format in _COUNTED_FROM:
            is_instant = self._is_zone_given and self.date_format != "excel"
            counted = _parse_epochs(values, self.date_format, is_instant)
            if not self._is_format_given:
                counted.is_valid[np.abs(counted.micros) < _NEAR_EPOCH] = False
            return counted
        if self.date_format is not None and self.date_format not in ORDERS:
            self.omits = _omitted_part(self.date_format)
            if self.omits == "year":
                guesses[_WITHOUT_YEAR] = np.ones(len(values), dtype=np.bool_)
            return _parse_pattern(values, self.date_format)
        return self._parse_text(as_text(values), guesses)

    def _parse_text(self, text: pd.Index[Any], guesses: dict[str, Mask]) -> Times:
        times = parse_iso(text)
        if times is not None:
            return times
        dates = DateText(text)
        guesses[_SHORT_YEAR] = dates.has_short_year
        if not self._is_zone_given:
            guesses[_WITH_OFFSET] = dates.has_offset
        day_first = self.date_format == "dayfirst"
        times = dates.times(day_first)
        if self.date_format and not self._is_format_given:
            self._note_evidence(text, dates, dates.needs_order & times.is_valid)
            if not times.is_valid.all():
                fits_other = dates.times(not day_first).is_valid
                self._refuse_other_order(text[fits_other & ~times.is_valid])
        return times

    def _note_evidence(self, text: pd.Index[Any], dates: DateText, is_ordered: Mask) -> None:
        self._shown.update(np.unique(dates.marks[is_ordered & dates.shows_order]).tolist())
        unclear = np.flatnonzero(is_ordered & ~dates.shows_order)
        marks, firsts = np.unique(dates.marks[unclear], return_index=True)
        for mark, row in zip(marks.tolist(), unclear[firsts].tolist(), strict=True):
            self._unclear.setdefault(mark, text[row])

    def _refuse_other_order(self, dates: pd.Index[Any]) -> None:
        """Refuse dates that fit only the other order.

        To drop them is not safe, as the dates that fit both orders may then be in either.
        """
        if len(dates):
            first, other = ("day", "month") if self.date_format == "dayfirst" else ("month", "day")
            raise InvalidDataError(
                f"Column {self.column!r} mixes dates that have the {first} first with dates that "
                f"have the {other} first, such as {show(dates[0])}. Correct them, or give "
                f'date_format="{self.date_format}" and bad_dates="drop" to leave out the latter.'
            )

    def _adopt_zone(self, values: pd.Index[Any], has_wall: bool, has_instants: bool) -> None:
        self._has_wall_times |= has_wall
        if has_instants and self.zone is None:
            self.zone = zones.zone_name(getattr(values, "tz", None) or "UTC")
        self._refuse_mixed_zones()

    def _refuse_mixed_zones(self) -> None:
        if self._has_wall_times and self.zone is not None:
            raise InvalidDataError(
                f"Column {self.column!r} mixes times that have a zone or offset with times that "
                'have none. Name the zone of the latter, as in tz="UTC".'
            )


def _check_format(date_format: str | None) -> str | None:
    if date_format is None or date_format in ORDERS or date_format in _COUNTED_FROM:
        return date_format
    if date_format == "ISO8601":
        return None
    try:
        if "%" in date_format:
            pd.to_datetime(["?"], format=date_format, errors="coerce")
            return date_format
    except Exception:  # pandas reports a bad pattern as TypeError, ValueError or re.error.
        pass
    raise InvalidDataError(
        f"date_format cannot be {show(date_format)}. Use a strptime pattern such as "
        f"'%d/%m/%Y %H:%M', or one of {', '.join([*ORDERS, *_COUNTED_FROM])}."
    )


def are_likely_times(numbers: Floats) -> bool:
    """Whether most are digits such as 20240304, or count from 1970 to between 1973 and 2096."""
    sample = numbers[:: max(numbers.size // 1000, 1)]
    typical = float(np.median(sample))
    is_epoch = any(1e8 <= typical / 1000**power < 4e9 for power in range(4))
    return is_epoch or (typical > 1e7 and _likely_pattern(sample) is not None)


def _likely_pattern(numbers: Floats) -> str | None:
    typical = np.median(numbers)
    digits = len(str(int(abs(typical))))
    pattern = _DIGIT_PATTERNS.get(digits)
    if pattern is None or (digits > 4 and not 1800 <= typical / 10 ** (digits - 4) < 2200):
        return None
    return pattern if _parse_pattern(pd.Index(numbers), pattern).is_valid.mean() > 0.9 else None


def _likely_unit(number: float) -> str | None:
    earliest, latest = _LIKELY_EPOCHS
    units = (u for u in _EPOCH_UNITS if earliest <= number * _COUNTED_FROM[u][0] < latest)
    return next(units, None)


def _codes(pattern: str) -> set[str]:
    return set(re.findall("%(.)", pattern))


def _omitted_part(pattern: str) -> str | None:
    if not _codes(pattern).isdisjoint("yYGcxsDF"):
        return None
    return "date" if _codes(pattern).isdisjoint("dejmbB") else "year"


def _precision_of_type(values: pd.Index[Any]) -> str | None:
    if isinstance(values, pd.PeriodIndex):
        return _PERIOD_PRECISIONS.get(values.freqstr.lstrip("0123456789").partition("-")[0])
    return "day" if _are_calendar_dates(values) else None


def _are_calendar_dates(values: pd.Index[Any]) -> bool:
    return values.inferred_type == "date" and all(type(value) is date for value in values)


def _as_timestamps(values: pd.Index[Any]) -> pd.Index[Any]:
    """Periods and calendar dates as timestamps, which need no format."""
    if _are_calendar_dates(values):
        return pd.DatetimeIndex(values.to_numpy().astype("datetime64[us]"))
    return values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values


def _from_timestamps(values: pd.DatetimeIndex) -> Times:
    stored = values.to_numpy(dtype=f"datetime64[{values.unit}]")
    micros = stored.astype("datetime64[us]")
    is_valid = ~is_missing(values)
    if values.unit in ("s", "ms"):  # These reach times that overflow in microseconds.
        is_valid &= micros.astype(stored.dtype) == stored
    return Times(micros.view(np.int64), is_valid, np.full(len(values), values.tz is not None))


def _parse_pattern(values: pd.Index[Any], pattern: str) -> Times:
    text = as_text(values).str.strip()
    has_zone = "%z" in pattern.lower()
    stamps = pd.to_datetime(text, format=pattern, errors="coerce", utc=has_zone)
    # pandas accepts these two words under any pattern, and 2020111 for 20201101.
    is_valid = ~is_missing(stamps) & ~text.isin(["now", "today"])
    for digits, digit_pattern in _DIGIT_PATTERNS.items():
        if pattern == digit_pattern:
            is_valid &= np.asarray(text.str.len() == digits)
    micros = stamps.to_numpy(dtype="datetime64[us]").view(np.int64)
    grains = (grain for grain, codes in _PATTERN_PRECISIONS.items() if _codes(pattern) & set(codes))
    return Times(micros, is_valid, np.full(len(text), has_zone), next(grains, "year"))


def _parse_epochs(values: pd.Index[Any], unit: str, is_instant: bool) -> Times:
    scale, origin = _COUNTED_FROM[unit]
    with np.errstate(over="ignore"):
        scaled = as_numbers(values, either_mark=True) * scale
    is_valid = np.abs(scaled) < 2.0**62
    # A day's fraction is saved rounded, often to just below the second that it means.
    step = SECOND if unit == "excel" else 1
    micros = np.rint(np.where(is_valid, scaled, 0) / step).astype(np.int64) * step + origin
    return Times(micros, is_valid, np.full(len(values), is_instant))
