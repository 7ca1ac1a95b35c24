"""Labels as text."""

from __future__ import annotations

import pandas as pd

from poissontf._report.words import shortened

_MISSING = "(missing)"


def label_texts(labels: pd.Index, among: pd.Index | None = None, exact: bool = False) -> list[str]:
    """Return labels as short, printable text.

    Times are written as years or as dates if all `among` the mode's labels start such. Otherwise
    they are as short as they can be or, if `exact`, have their seconds and their offset from UTC.
    """
    if isinstance(labels, pd.DatetimeIndex):
        if among is not None and start_years(among):
            return _formatted(labels, "%Y")
        if getattr(labels if among is None else among, "is_normalized", False):
            return _formatted(labels, "%Y-%m-%d")
        if not exact:
            has_seconds = labels.second.to_numpy(na_value=0).any()
            return _formatted(labels, "%Y-%m-%d %H:%M:%S" if has_seconds else "%Y-%m-%d %H:%M")
    pairs = zip(labels, labels.isna(), strict=True)
    return [_MISSING if is_missing else shortened(label) for label, is_missing in pairs]


def start_years(labels: pd.Index) -> bool:
    """Whether the labels are the starts of two or more years, in order."""
    if not isinstance(labels, pd.DatetimeIndex) or len(labels) < 2:
        return False
    are_first_days = all(time.day_of_year == 1 for time in labels)
    return are_first_days and labels.is_normalized and labels.is_monotonic_increasing


def _formatted(times: pd.DatetimeIndex, pattern: str) -> list[str]:
    return list(times.strftime(pattern).fillna(_MISSING))
