"""A few lines of pandas for each kind of incident, as an analyst who expected it would write.

Each takes a root's distance from its moving average, in moving deviations. It alerts above the
third highest that its last 20 bins brought, so that all seven together give about one alert a bin.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.alerts.nights import Night
from benchmarks.alerts.plants import Planted, moved_events

_BINS = 46
_THRESHOLD_BINS = 20
_THRESHOLD_PLACE = 3
_HALF_LIFE = 6

Table = pd.DataFrame  # A row for each label or pair, and a column for each bin.


class Rules:
    """The rules, with the history before one bin."""

    def __init__(self, night: Night) -> None:
        self._night = night
        self._pairs = night.recent(["a", "b"], _BINS)
        earlier = night.first_meetings[night.first_meetings["time"] < self._pairs.columns[0]]
        self._old_pairs = pd.MultiIndex.from_frame(earlier[["a", "b"]])
        self._rules: dict[str, Callable[[Table], Table]] = {
            "sweep": lambda pairs: _deviations(
                self._firsts(pairs).clip(upper=1).groupby("a").sum()
            ),
            "beacon, new partner": self._firsts,
            "beacon, known partner": _deviations,
            "surge": lambda pairs: _deviations(pairs.groupby("a").sum()),
            "silent label": lambda pairs: -_deviations(pairs.groupby("a").sum()),
            "lost events": lambda pairs: -_deviations(pairs.sum().to_frame().T),
            "swap": lambda pairs: _deviations(moved_events(pairs - _average(pairs))),
        }
        self._threshold = cache(self._find_threshold)

    def finds(self, kind: str, planted: Planted) -> bool:
        """Whether the rule for a kind alerts on the planted label, or on the total."""
        now = planted.counts.groupby(["a", "b"])["n"].sum().rename(self._night.start)
        pairs = pd.concat([self._pairs, now], axis=1).fillna(0.0)
        if planted.labels:
            pairs = pairs[pairs.index.get_level_values("a").isin(planted.labels)]
        return bool(self._rules[kind](pairs).iloc[:, -1].max() > self._threshold(kind))

    def _find_threshold(self, kind: str) -> float:
        maxima = self._rules[kind](self._pairs).iloc[:, 2:].max()[-_THRESHOLD_BINS:]
        return float(maxima.nlargest(_THRESHOLD_PLACE).iloc[-1])

    def _firsts(self, pairs: Table) -> Table:
        """The counts of each pair's first bin."""
        is_first = pairs.cumsum(axis=1) == pairs
        return (pairs * is_first).mul(~pairs.index.isin(self._old_pairs), axis=0)


def _average(table: Table) -> Table:
    """The moving average of the bins before each."""
    ages = np.arange(table.shape[1]) - np.arange(table.shape[1])[:, None]
    weights = np.where(ages > 0, 0.5 ** (ages / _HALF_LIFE), 0.0)
    means = table.to_numpy() @ (weights / weights.sum(axis=0).clip(1e-12))
    return pd.DataFrame(means, table.index, table.columns)


def _deviations(table: Table) -> Table:
    roots = table**0.5
    errors = roots - _average(roots)
    errors.iloc[:, 0] = 0.0
    return errors / (_average(errors**2) + 0.25) ** 0.5
