"""The values of `date_format`: checking one, guessing one from numbers, and reading under one."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats
from sparse_io._errors import InvalidDataError, show
from sparse_io._labels import as_numbers, as_text, is_missing
from sparse_io._schema import DAY, SECOND
from sparse_io._times.date_text import Times, by_pattern

ORDERS = ("dayfirst", "monthfirst")
# Microseconds per unit, and the time that 0 stands for.
UNITS = {
    "epoch_s": (SECOND, 0),
    "epoch_ms": (1000, 0),
    "epoch_us": (1, 0),
    "epoch_ns": (0.001, 0),
    "excel": (DAY, -25569 * DAY),
}
EPOCH_UNITS = ("epoch_s", "epoch_ms", "epoch_us", "epoch_ns")
_DIGIT_PATTERNS = {
    4: "%Y",
    6: "%Y%m",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
# A unit is guessed only if it gives times in these years. Windows', .NET's and Apple's counts,
# and digits such as 240304100000, give others.
_LIKELY_EPOCHS = np.array(["1997", "2038"], dtype="datetime64[us]").view(np.int64).tolist()
# The finest grain that each code of a pattern tells.
_PRECISIONS = {
    "second": "SfsTXcr",
    "minute": "MR",
    "hour": "HI",
    "day": "dejaAwuxDF",
    "week": "UWV",
    "month": "mbB",
}


def check_format(date_format: str | None) -> str | None:
    """The option's value for one column, or None if the dates need none."""
    if date_format is None or date_format in (*ORDERS, *UNITS):
        return date_format
    if date_format == "ISO8601":
        return None
    try:
        if "%" in date_format:
            parse(pd.Index(["?"]), date_format)
            return date_format
    except Exception:  # pandas reports a bad pattern as TypeError, ValueError or re.error.
        pass
    raise InvalidDataError(
        f"date_format cannot be {show(date_format)}. Use a strptime pattern such as "
        f"'%d/%m/%Y %H:%M', or one of {', '.join([*ORDERS, *UNITS])}."
    )


def is_pattern(date_format: str | None) -> bool:
    """Whether it is one for strptime."""
    return "%" in (date_format or "")


def precision_of_pattern(pattern: str) -> str:
    """The finest grain that it tells."""
    grains = (grain for grain, codes in _PRECISIONS.items() if _codes(pattern) & set(codes))
    return next(grains, "year")


def omitted_part(pattern: str) -> str | None:
    """What a pattern lacks: the "year", the whole "date", or nothing."""
    if not _codes(pattern).isdisjoint("yYGcxsDF"):
        return None
    return "date" if _codes(pattern).isdisjoint("dejmbBUW") else "year"


def order_of(date_format: str | None) -> str | None:
    """The order of day and month that a format shows. One with the year first shows none."""
    if date_format in ORDERS:
        return date_format
    codes = "".join(re.findall("%([dmyY])", date_format or ""))
    return {"dm": "dayfirst", "md": "monthfirst"}.get(codes[:2])


def guess_from_numbers(numbers: Floats) -> str | None:
    """The pattern of their digits, or else their likely unit."""
    earliest, latest = _LIKELY_EPOCHS
    typical = float(np.median(numbers))
    units = (unit for unit in EPOCH_UNITS if earliest <= typical * UNITS[unit][0] < latest)
    return _likely_pattern(numbers) or next(units, None)


def are_likely_times(numbers: Floats) -> bool:
    """Whether most are digits such as 20240304, or count from 1970 to between 1973 and 2096."""
    sample = numbers[:: max(numbers.size // 1000, 1)]
    typical = float(np.median(sample))
    is_epoch = any(1e8 <= typical / 1000**power < 4e9 for power in range(4))
    return is_epoch or (typical > 1e7 and _likely_pattern(sample) is not None)


def parse(values: pd.Index[Any], date_format: str) -> Times:
    """Read values under a unit or a pattern."""
    if date_format in UNITS:
        return _parse_counted(values, date_format)
    text = as_text(values).str.strip()
    if re.fullmatch(r"(%\w)+", date_format):  # pandas saves 2020 as 2020.0 in a column with gaps.
        text = text.str.replace(r"[.,]0+$", "", regex=True)
    if re.fullmatch("(%[HMS])+", date_format):  # As a number, 0110 has lost its zero.
        text = text.str.zfill(len(date_format))
    # pandas accepts these two words under any pattern, and 2020111 for 20201101.
    is_valid = ~text.isin(["now", "today"])
    for digits, digit_pattern in _DIGIT_PATTERNS.items():
        if date_format == digit_pattern:
            is_valid &= np.asarray(text.str.len() == digits)
    precision, has_zone = precision_of_pattern(date_format), "%z" in date_format.lower()
    if "%V" in date_format:  # An ISO week belongs to the ISO year, which people also write as %Y.
        date_format = date_format.replace("%Y", "%G")
    if precision == "week":  # strptime needs a day of the week.
        text, date_format = text + " 1", date_format + (" %u" if "%V" in date_format else " %w")
    stamps = by_pattern(text, date_format, utc=has_zone)
    micros = stamps.to_numpy(dtype="datetime64[us]").view(np.int64)
    return Times(micros, is_valid & ~is_missing(stamps), np.full(len(text), has_zone), precision)


def _parse_counted(values: pd.Index[Any], unit: str) -> Times:
    scale, origin = UNITS[unit]
    with np.errstate(over="ignore"):
        scaled = as_numbers(values, either_mark=True) * scale
    is_valid = np.abs(scaled) < 2.0**62
    # A day's fraction is saved rounded, often to just below the second that it means.
    step = SECOND if unit == "excel" else 1
    micros = np.rint(np.where(is_valid, scaled, 0) / step).astype(np.int64) * step + origin
    return Times(micros, is_valid, np.zeros(len(values), np.bool_), is_utc=unit in EPOCH_UNITS)


def _likely_pattern(numbers: Floats) -> str | None:
    typical = np.median(numbers)
    digits = len(str(int(abs(typical))))
    pattern = _DIGIT_PATTERNS.get(digits)
    if pattern is None or (digits > 4 and not 1800 <= typical / 10 ** (digits - 4) < 2200):
        return None
    return pattern if parse(pd.Index(numbers), pattern).is_valid.mean() > 0.9 else None


def _codes(pattern: str) -> set[str]:
    return set(re.findall("%(.)", pattern))
