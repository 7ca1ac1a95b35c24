"""A log's last bins, each with the model that a nightly job would have before it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import cached_property

import pandas as pd

import poissontf as ptf
from benchmarks.forecasts.logs import Log

RECENT_BINS = 26
_LEAST_HISTORY = 6


class Night:
    """One bin of a log. Tables of counts have the columns `a`, `b` and `n`."""

    def __init__(self, log: Log, position: int, model: ptf.PoissonModel) -> None:
        self.log = log
        self.position = position
        self.model = model
        self.start, self.end = log.bins[position], log.end_of(position)
        self.counts = log.table.loc[log.table["time"] == self.start, ["a", "b", "n"]]
        self.past = log.table[log.table["time"] < self.start]

    def alerts(self, counts: pd.DataFrame, budget: float = 1.0) -> pd.DataFrame:
        """The incidents, if the bin had these counts."""
        events = counts[counts["n"] > 0].assign(time=self.start)
        return self.model.alerts(events, budget, start=self.start, end=self.end)

    def recent(self, by: list[str], n_bins: int = RECENT_BINS) -> pd.DataFrame:
        """The totals by some columns, or of `all`, with a column for each of the latest bins."""
        bins = self.log.bins[: self.position][-n_bins:]
        rows = self.past[self.past["time"] >= bins[0]].assign(all="all")
        sums = rows.groupby([*by, "time"])["n"].sum().unstack(fill_value=0)
        return sums.reindex(columns=bins, fill_value=0).astype(float)

    @cached_property
    def first_meetings(self) -> pd.DataFrame:
        """Each pair's row in the first bin that had it."""
        return self.past.sort_values("time").drop_duplicates(["a", "b"])


def nights(log: Log, count: int) -> Iterator[Night]:
    """Fit the bins before the last ones with default settings, and then add those one by one."""
    first = max(len(log.bins) - count, _LEAST_HISTORY)
    model = log.fit(first)
    for position in range(first, len(log.bins)):
        night = Night(log, position, model)
        yield night
        with warnings.catch_warnings(action="ignore", category=ptf.PatternWarning):
            events = night.counts.assign(time=night.start)
            model = model.update(events, start=night.start, end=night.end)
