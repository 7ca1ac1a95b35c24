"""Modes whose labels have an order: times, cycles and numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from sparse_io import EventSchema

_NAME_OF_TIME = re.compile(r"(^|[\W_])(time|year|quarter|month|week|day|date|hour)s?$", re.I)
_YEAR_IN_NAME = re.compile(r"(?<![a-z])(years?|yr)(?![a-z])", re.I)


class Order(NamedTuple):
    """Each label's position in bins, or NaN; and the bins in one round, if they make a cycle.

    `is_time` if the labels are times, or numbers that by their name or size stand for times.
    """

    positions: Floats
    period: float | None
    is_time: bool


def find_order(labels: Sequence[pd.Index], schema: EventSchema | None, mode: int) -> Order | None:
    """The order of a mode's labels, if they have one. Numbers may be written as text."""
    index, spec = labels[mode], schema.modes[mode] if schema else None
    steps = np.where(index.isna(), np.nan, np.arange(len(index)))
    if spec and spec.is_network:
        return None
    if spec and spec.unit:
        return Order(steps, len(index) if spec.cycle else None, spec.is_time)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    is_time = index.dtype.kind in "mM"
    try:
        numbers = pd.to_numeric(pd.Series(index.dropna())).to_numpy(np.float64)
    except (TypeError, ValueError):
        return None
    gaps = np.diff(np.sort(numbers))
    if not (gaps.size and gaps.all() and np.isfinite(gaps).all()):
        return None
    steps[~np.isnan(steps)] = (numbers - numbers.min()) / np.median(gaps)
    is_time = is_time or _stand_for_years(numbers, index.name)
    return Order(steps, None, is_time or bool(_NAME_OF_TIME.search(str(index.name))))


def time_modes(labels: Sequence[pd.Index], schema: EventSchema | None) -> list[int]:
    """The modes of times, cycles and years that have more than two labels."""
    orders = {mode: find_order(labels, schema, mode) for mode in range(len(labels))}
    return [m for m, order in orders.items() if order and order.is_time and len(labels[m]) > 2]


def are_years(labels: pd.Index) -> bool:
    """Whether the labels are years that were read as plain integers."""
    if labels.dtype.kind not in "iu" or len(labels) < 2 or labels.hasnans:
        return False
    return _stand_for_years(labels.to_numpy(np.float64), labels.name)


def _stand_for_years(numbers: Floats, name: object) -> bool:
    """Whether they are named so or, failing that, are most of a run of recent years."""
    first, last = float(numbers.min()), float(numbers.max())
    if _YEAR_IN_NAME.search(str(name)):
        return first >= 1000 and last <= 2999
    return first >= 1800 and last <= 2100 and numbers.size > max(3, (last - first) / 2)
