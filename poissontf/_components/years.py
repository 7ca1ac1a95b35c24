"""Telling a mode of years that were read as plain integers."""

from __future__ import annotations

import re

import pandas as pd

_YEAR_IN_NAME = re.compile(r"(?<![a-z])(years?|yr)(?![a-z])", re.IGNORECASE)


def are_years(labels: pd.Index) -> bool:
    """Whether the mode is named so or, failing that, holds most of a run of recent years."""
    if labels.dtype.kind not in "iu" or len(labels) < 2 or labels.hasnans:
        return False
    first, last = int(labels.min()), int(labels.max())
    if _YEAR_IN_NAME.search(str(labels.name)):
        return first >= 1000 and last <= 2999
    return first >= 1800 and last <= 2100 and len(labels) > max(3, (last - first) / 2)
