"""Times of day that have no date, such as those in a column beside one of dates."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparse_io._labels import as_numbers, as_text
from sparse_io._schema import DAY, SECOND
from sparse_io._times import formats
from sparse_io._times.date_text import DateText, Times, parse_fixed

# strptime puts a time of day on this date.
NO_DATE = int(np.datetime64("1900-01-01", "us").view(np.int64))
# What pandas, Access, Excel and R write before a time of day.
_STAND_IN = r"^(0 days|1899-12-3[01]|1900-01-01|1970-01-01)[ T]"
_CLOCK = re.compile(r"\s*(0 days )?\d\d?:\d\d[\d:.,]*\s*([ap]\.?m\.?|z|[+-][\d:]+)?\s*", re.I)


def are_clocks(values: pd.Index[Any]) -> bool:
    """Whether most of the values are times of day."""
    sample = as_text(values[:: len(values) // 20 + 1])
    return 2 * sum(_CLOCK.fullmatch(text) is not None for text in sample) > len(sample)


def read_clocks(values: pd.Index[Any], date_format: str | None) -> Times:
    """The time since midnight. Under "excel" numbers are fractions of a day."""
    if isinstance(values, pd.DatetimeIndex):
        values = pd.Index(values.time)
    if date_format and formats.is_pattern(date_format):
        times = formats.parse(values, date_format)
        return replace(times, micros=times.micros - NO_DATE)
    text = "1970-01-01 " + as_text(values).str.strip().str.replace(_STAND_IN, "", regex=True)
    # As ISO 8601, "10" would be an hour, but it may as well be 00:10.
    has_colon = np.asarray(text.str.contains(":", regex=False))
    times = parse_fixed(text) or DateText(text).times(day_first=False)
    times = replace(times, is_valid=times.is_valid & has_colon)
    if date_format != "excel":
        return times
    days = as_numbers(values, either_mark=True)
    is_fraction = (days >= 0) & (days <= 1)
    seconds = np.rint(np.where(is_fraction, days, 0) * (DAY // SECOND)).astype(np.int64)
    micros = np.where(is_fraction, seconds * SECOND, times.micros)
    return replace(times, micros=micros, is_valid=times.is_valid | is_fraction)
