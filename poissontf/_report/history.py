"""The chart of an incident: its earlier bins, their band, and what was observed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._report.labels import label_texts

_LOG_RATIO = 12  # A peak so many times the usual top of the band would flatten all the rest.


class HistoryBin(NamedTuple):
    """A bin's label and figures."""

    text: str
    observed: float
    expected: float
    low: float
    high: float


class HistoryChart(NamedTuple):
    """Bins, of which the last is the incident's, and an axis from 0 to the last of the `ticks`."""

    bins: list[HistoryBin]
    ticks: list[float]
    is_logarithmic: bool

    def height(self, value: float) -> float:
        """A value's place on the axis, from 0 to 1."""
        if self.is_logarithmic:
            return math.log1p(value) / math.log1p(self.ticks[-1])
        return value / self.ticks[-1]


def history_chart(history: pd.DataFrame) -> HistoryChart:
    """Choose the axis for a table from `Review.history`."""
    figures: Floats = history[["observed", "expected", "low", "high"]].fillna(0.0).to_numpy()
    bins = [
        HistoryBin(text, *row)
        for text, row in zip(
            label_texts(history.index, history.index), figures.tolist(), strict=True
        )
    ]
    peak = max(float(figures.max()), 1.0)
    usual_top = max(float(np.median(figures.max(axis=1))), 5.0)
    if peak > _LOG_RATIO * usual_top:
        digits = math.ceil(math.log10(peak))
        return HistoryChart(bins, [0.0, 10.0 ** (digits // 2), 10.0**digits], True)
    top = _round_up(peak)
    return HistoryChart(bins, [0.0, top / 2, top], False)


def _round_up(value: float) -> float:
    """The next round number, whose half is a whole one."""
    power = 10.0 ** math.floor(math.log10(value))
    steps = (2, 4, 6, 8, 10) if power == 1 else (1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10)
    return next(step * power for step in steps if step * power >= value)
