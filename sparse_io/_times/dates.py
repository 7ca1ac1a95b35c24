"""Reading a column of times: which format it has, and in which zone it is binned.

- Timestamps, dates, periods, ISO 8601, "13 Apr 2020 15:04", "April 13, 2020 3:04 PM" and
  "10/Oct/2000:13:55:36 -0700" are read as they are.
- 2020 or 2020.0 is a year, 2020-04 a month, 2020-W53 an ISO week and 2020-W53-4 a day of it. 202053
  needs the pattern "%G%V".
- In 13/04/20 the year is the last field, from 1950 to 2049, with a warning. If the dates lie closer
  together with the year first, an error asks for `date_format`.
- For 1586790240 or 20200413, the epoch's unit or the pattern is guessed from the digits, with a
  warning. A unit is guessed only if it puts the median time between 1997 and 2037. Under it, times
  within 115 days of 1970 are bad dates.
- 09:30 and 9:30 PM are times of day, to join to a date or for hour_of_day. 930 needs "%H%M".
- "Jan 5 10:20:30" needs a pattern, and then lies in 1900, with a warning. It is refused where the
  year matters: for weekdays, weeks, years, or a grain over both January and December.
- Spreadsheet serial numbers need "excel". They count from 1904 in a workbook that says so.
- Text with offsets is binned in UTC unless `tz` is given. An abbreviation such as EST is not read,
  but may follow an offset.
- Times with and without offsets need `tz`. Seconds since 1970 are in UTC, and go with either.
- The years 1 and 9999 are bad dates.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from datetime import date, tzinfo
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats, Ints, Mask
from sparse_io._errors import InvalidDataError, plural, quoted
from sparse_io._labels import as_numbers, as_text, is_missing
from sparse_io._schema import DAY, SECOND, TimeColumn
from sparse_io._tables import Column
from sparse_io._times import formats, zones
from sparse_io._times.clocks import NO_DATE, are_clocks, read_clocks
from sparse_io._times.date_text import FIRST_SHORT_YEAR, DateText, Times, parse_fixed
from sparse_io._times.order import DateOrder
from sparse_io._times.timebins import days_in

_DAYS_FROM_1900_TO_1904 = 1462
# The finest grain that each frequency of pandas' periods tells.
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

    Parameters
    ----------
    expects_years
        To read four digits as a year is no guess.
    clock_format
        The format of the times of day, if the column joins a date and a time.
    earlier
        How a model read this column. Its zone replaces `tz`, and its format serves where it fits.
    is_one_of_several
        Other columns hold times too, so messages suggest a format for this one alone.

    Attributes
    ----------
    precision
        The finest grain that the values' text or type shows.
    omits
        "year" or "date", if the values have none.
    """

    def __init__(
        self,
        column: str,
        date_format: str | None,
        tz: str | tzinfo | None,
        expects_years: bool = False,
        *,
        clock_format: str | None = None,
        earlier: TimeColumn | None = None,
        is_one_of_several: bool = False,
    ) -> None:
        self.column, self.earlier, self._expects_years = column, earlier, expects_years
        self._given = formats.check_format(date_format)
        self._usual = earlier.date_format if earlier and date_format is None else None
        self.clock_format = formats.check_format(clock_format) or (
            earlier.clock_format if earlier else None
        )
        self._guessed: str | None = None  # From the digits of numbers.
        self._of_files: str | None = None
        self.option = partial(format_option, column if is_one_of_several else None)
        given_order = self._given if self._given in formats.ORDERS else None
        self.order = DateOrder(column, given_order, formats.order_of(self._usual), self.option)

        tz = earlier.tz if earlier else tz
        self.zone = None if tz is None else zones.zone_name(tz)
        self._is_zone_given = tz is not None
        self._has_wall_times = self._has_unmarked_utc = False
        self.precision = "year"
        self.omits: str | None = None
        self.joins_columns = False
        self._guesses: list[str] = []
        self._guessed_rows: Counter[str] = Counter()

    @property
    def date_format(self) -> str | None:
        """The value of that option for these dates and for later ones, if they need any."""
        return self._given or self._usual or self.order.value or self._guessed or self._of_files

    @property
    def ambiguous(self) -> str | None:
        """A date that needs the order of day and month, while that is unknown."""
        return self.order.ambiguous

    def infer_format(self, values: pd.Index[Any], known: str | None = None) -> None:
        """Find what these values need to be read. `known` is a format that their file implies."""
        values = _as_timestamps(values)
        if values.empty or isinstance(values, pd.DatetimeIndex) or self._format_of(values, known):
            return
        if (numbers := _sample_of_numbers(values)) is not None:
            self._infer_from_numbers(numbers)
        elif self.order.value is None and parse_fixed(text := as_text(values)) is None:
            self.order.infer(text)

    def infer_column(self, column: Column) -> None:
        """As `infer_format`, with what the file's format tells of the values."""
        if column.parts and not self._has_joint_pattern(column.distinct):
            column = column.parts[0]
        self.infer_format(column.distinct, column.date_format)

    def read(self, values: pd.Index[Any]) -> tuple[Ints, Mask]:
        """Microseconds, in UTC if there is a zone, and which values are dates at all."""
        return self.read_column(Column(np.arange(len(values)), values))

    def read_column(self, column: Column, rows: Ints | None = None) -> tuple[Ints, Mask]:
        """As `read`, for a column's distinct values. `notes` counts the `rows` of each."""
        guesses: dict[str, Mask] = {}
        if column.parts and not self._has_joint_pattern(column.distinct):
            times = self._parse_parts(column.parts[0], column.parts[1], guesses)
        else:
            times = self._parse(column, guesses)
        if times.is_valid.any():
            self.precision = min(self.precision, times.precision, key=days_in)
        is_valid = times.is_valid & (times.micros >= _EARLIEST) & (times.micros < _LATEST)
        micros = np.where(is_valid, times.micros, 0)
        is_unmarked = is_valid & ~times.is_instant
        is_utc = times.is_utc or column.is_utc
        if not self._is_zone_given:
            self._adopt_zone(
                column.distinct, is_unmarked.any(), is_utc, is_valid & times.is_instant
            )
            if times.has_offset is not None and self.zone is not None:
                guesses[_WITH_OFFSET] = times.has_offset
        elif self.zone is not None and is_unmarked.any():
            if is_utc:
                self._check_convertible(times)
            else:
                instants, is_unclear = zones.to_instants(micros, self.zone)
                micros = np.where(is_unmarked, instants, micros)
                guesses[_AT_CLOCK_CHANGE.format(zone=self.zone)] = is_unmarked & is_unclear
        if rows is not None:
            for guess, where in guesses.items():
                self._guessed_rows[guess] += int(rows[where & is_valid].sum())
        return micros, is_valid

    def adopt_format(self, other: DateReader) -> bool:
        """Use another reader's format and zone, where this one has none.

        True if that reader has read its rows as this one now would.
        """
        if self._guessed is None:
            self._guessed, self._guesses = other._guessed, other._guesses.copy()
        self._of_files = self._of_files or other._of_files
        self.zone = self.zone or other.zone
        self._has_wall_times |= other._has_wall_times
        self._has_unmarked_utc |= other._has_unmarked_utc
        self._refuse_mixed_zones()
        is_alike = other._guessed in (None, self._guessed) and other.zone in (None, self.zone)
        return self.order.adopt(other.order) and is_alike

    def merge(self, later: DateReader) -> None:
        """Add what a reader of later rows has seen."""
        self._guessed_rows += later._guessed_rows
        self.order.merge(later.order)
        self.precision = min(self.precision, later.precision, key=days_in)
        self.omits = self.omits or later.omits

    def ambiguity(self, source: str) -> InvalidDataError:
        """The error for dates whose order no row has shown."""
        return self.order.ambiguity(source)

    def cure(self) -> str:
        """How to have the values read that were not, as part of a sentence."""
        day, _, clock = self.column.rpartition("+")
        if self.joins_columns:
            return (
                f"give the spelling of the date, as in {format_option(day, '%d/%m/%Y')}, or of the "
                f"time, as in {format_option(clock, '%H%M')}"
            )
        if formats.is_pattern(self._given) or self._given in formats.UNITS or self._guessed:
            tried = self.option(self._guessed or self._given or "")
            if self._given:
                return f"change {tried}, under which they were read, or leave that option out"
            return f"spell them as the others, which were read as with {tried}"
        return f"give their spelling, as in {self.option('%d/%m/%Y %H:%M')}"

    def in_micros(self, time: pd.Timestamp) -> int:
        """A time that the caller names, on the scale of those that were read."""
        micros = np.array([time.as_unit("us").asm8]).view(np.int64)
        if time.tz is None and self.zone is not None:
            micros = zones.to_instants(micros, self.zone)[0]
        elif time.tz and self._has_wall_times:
            raise InvalidDataError(
                f"The time {time} has an offset, but those in column {self.column!r} have none. "
                'Leave it out, or name their zone, as in tz="UTC".'
            )
        return int(micros[0])

    def notes(self) -> list[str]:
        """A sentence for each thing that was guessed."""
        about_rows = [
            f"In {plural(n_rows, 'row')}, column {self.column!r} has {guess}."
            for guess, n_rows in self._guessed_rows.items()
            if n_rows
        ]
        return self._guesses + self.order.notes() + about_rows

    def record(self, span: pd.DatetimeIndex) -> TimeColumn:
        """How the column was read, given its first and last time."""
        first, last = (time.isoformat() for time in span)
        return TimeColumn(
            self.column, self.date_format, self.zone, first, last, clock_format=self.clock_format
        )

    def _format_of(self, values: pd.Index[Any], known: str | None) -> str | None:
        """The unit or pattern for a batch. None for text in the usual spellings, or new numbers."""
        if known and self._given not in formats.UNITS:
            self._of_files = known
            return known
        if formats.is_pattern(self._given):
            return self._given
        numbers = _sample_of_numbers(values)
        if self._usual and self._usual not in formats.ORDERS and self._fits_usual(values, numbers):
            return self._usual
        if numbers is None:
            return None
        return self._given if self._given in formats.UNITS else self._guessed

    def _fits_usual(self, values: pd.Index[Any], numbers: Floats | None) -> bool:
        """Whether the model's format reads some values, and no guess puts them nearer its times."""

        def distance(date_format: str | None) -> float:
            if date_format is None or self.earlier is None:
                return np.inf
            times = formats.parse(_sample(values), date_format)
            last = pd.Timestamp(self.earlier.last).as_unit("us").asm8.view(np.int64)
            micros = times.micros[times.is_valid]
            return float(abs(np.median(micros) - last)) if micros.size else np.inf

        own = distance(self._usual)
        guess = None if numbers is None else formats.guess_from_numbers(numbers)
        return own < np.inf and own <= distance(guess)

    def _has_joint_pattern(self, joined: pd.Index[Any]) -> bool:
        """Whether there is one pattern for the date and the time, with a space between them."""
        pattern = self._given or self._usual or ""
        has_hours = days_in(formats.precision_of_pattern(pattern)) < 1
        return has_hours and self._format_of(joined, None) == pattern

    def _infer_from_numbers(self, numbers: Floats) -> None:
        self._guessed = formats.guess_from_numbers(numbers)
        example = f"Column {self.column!r} holds numbers such as {numbers[0]:.15g}"
        if self._guessed is None:
            raise InvalidDataError(
                f"{example}, not dates. Say what they count with {self.option('epoch_s')} (or "
                f"epoch_ms, epoch_us, epoch_ns) or {self.option('excel')}, give their pattern, as "
                f"in {self.option('%y%m%d%H%M')} or for weeks {self.option('%G%V')} or for times "
                f"of day {self.option('%H%M')}, or name the column without a time unit."
            )
        if not (self._expects_years and self._guessed == "%Y"):
            self._guesses.append(
                f"{example}; all were read as with {self.option(self._guessed)}. Give that option "
                "to confirm or change this."
            )

    def _parse(self, column: Column, guesses: dict[str, Mask]) -> Times:
        values = _as_timestamps(column.distinct)
        if isinstance(values, pd.DatetimeIndex):
            return _from_timestamps(values, _precision_of_type(column.distinct))
        date_format = self._format_of(values, column.date_format)
        if date_format is None:
            return self._parse_text(as_text(values), guesses)
        if date_format == "excel" and column.counts_from_1904:
            values = pd.Index(as_numbers(values, either_mark=True) + _DAYS_FROM_1900_TO_1904)
        times = formats.parse(values, date_format)
        if formats.is_pattern(date_format):
            self.omits = formats.omitted_part(date_format) or self.omits
            if self.omits == "year":
                guesses[_WITHOUT_YEAR] = np.ones(len(values), dtype=np.bool_)
        elif date_format == self._guessed and not column.date_format:
            times.is_valid[np.abs(times.micros) < _NEAR_EPOCH] = False
        return times

    def _parse_text(self, text: pd.Index[Any], guesses: dict[str, Mask]) -> Times:
        if (times := parse_fixed(text)) is not None:
            return times
        if not self.joins_columns and are_clocks(text):
            self.omits, times = "date", read_clocks(text, None)
            return replace(times, micros=times.micros % DAY + NO_DATE)
        dates = DateText(text)
        guesses[_SHORT_YEAR] = dates.has_short_year
        return self.order.read(text, dates)

    def _parse_parts(self, days: Column, clocks: Column, guesses: dict[str, Mask]) -> Times:
        """Read the distinct dates and the distinct times of day, which are few, and add them."""
        self.joins_columns = True
        if isinstance(days.distinct, pd.DatetimeIndex):
            days = replace(days, distinct=days.distinct.tz_localize(None))
        day = self._parse(days, guesses)
        guesses.update({guess: where[days.codes] for guess, where in guesses.items()})
        is_excel = self.date_format == "excel"
        clock = read_clocks(clocks.distinct, self.clock_format or ("excel" if is_excel else None))
        is_day = day.is_valid & (day.micros % DAY == 0) & (days_in(day.precision) <= 1)
        return Times(
            np.where(is_day, day.micros, 0)[days.codes] + clock.micros[clocks.codes],
            is_day[days.codes] & clock.is_valid[clocks.codes],
            clock.is_instant[clocks.codes],
            "second",
            None if clock.has_offset is None else clock.has_offset[clocks.codes],
        )

    def _check_convertible(self, times: Times) -> None:
        """A date in UTC needs its time of day to be put in another zone, and a time its date."""
        if self.zone != "UTC" and (days_in(times.precision) >= 1 or self.omits == "date"):
            raise InvalidDataError(
                f"Column {self.column!r} is in UTC, and only a date with its time of day can be "
                f'converted to {self.zone}. Join the two columns, as in "date+time:day".'
            )

    def _adopt_zone(
        self, values: pd.Index[Any], has_unmarked: bool, is_utc: bool, is_instant: Mask
    ) -> None:
        """Take the zone from the values. A model's times that count from 1970 stay without one."""
        if self.earlier and self.earlier.is_unmarked_utc:
            return
        self._has_wall_times |= has_unmarked and not is_utc
        self._has_unmarked_utc |= has_unmarked and is_utc
        if self.zone is None and is_instant.any():
            self.zone = zones.zone_name(getattr(values, "tz", None) or "UTC")
        self._refuse_mixed_zones()

    def _refuse_mixed_zones(self) -> None:
        is_mixed = self._has_wall_times or (self._has_unmarked_utc and self.zone != "UTC")
        if is_mixed and self.zone is not None:
            cure = 'Name the zone of the latter, as in tz="UTC".'
            if self.earlier:
                cure = 'Write them all without, or fit again with their zone, as in tz="UTC".'
            raise InvalidDataError(
                f"Column {self.column!r} mixes times that have a zone or offset with times that "
                f"have none. {cure}"
            )


def format_option(column: str | None, date_format: str) -> str:
    """The option that gives a format to one column, or to all."""
    value = quoted(date_format)
    return (
        f"date_format={value}" if column is None else f"date_format={{{quoted(column)}: {value}}}"
    )


def _sample(values: pd.Index[Any]) -> pd.Index[Any]:
    return values[:: max(len(values) // 1000, 1)]


def _sample_of_numbers(values: pd.Index[Any]) -> Floats | None:
    """Some of the numbers, if most of the values are such."""
    numbers = as_numbers(_sample(values), either_mark=True)
    is_number = np.isfinite(numbers)
    return numbers[is_number] if 2 * is_number.sum() > is_number.size else None


def _precision_of_type(values: pd.Index[Any]) -> str:
    if isinstance(values, pd.PeriodIndex):
        frequency = values.freqstr.lstrip("0123456789").partition("-")[0]
        return _PERIOD_PRECISIONS.get(frequency, "second")
    return "day" if _are_calendar_dates(values) else "second"


def _are_calendar_dates(values: pd.Index[Any]) -> bool:
    return values.inferred_type == "date" and all(type(value) is date for value in values)


def _as_timestamps(values: pd.Index[Any]) -> pd.Index[Any]:
    """Periods and calendar dates as timestamps, which need no format."""
    if _are_calendar_dates(values):
        return pd.DatetimeIndex(values.to_numpy().astype("datetime64[us]"))
    return values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values


def _from_timestamps(values: pd.DatetimeIndex, precision: str) -> Times:
    stored = values.to_numpy(dtype=f"datetime64[{values.unit}]")
    micros = stored.astype("datetime64[us]")
    is_valid = ~is_missing(values)
    if values.unit in ("s", "ms"):  # These reach times that overflow in microseconds.
        is_valid &= micros.astype(stored.dtype) == stored
    is_instant = np.full(len(values), values.tz is not None)
    return Times(micros.view(np.int64), is_valid, is_instant, precision)
