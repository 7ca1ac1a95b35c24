"""Incidents to plant in a bin. A size of 1 is the largest of that kind in the last 26 bins."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.alerts.nights import RECENT_BINS, Night

_BUSIEST = 12
_LEAST_EVENTS = 3.0  # Nothing smaller counts as the largest silence, or the largest change of mix.


class Planted(NamedTuple):
    """The bin's new counts, and the labels of `a` that its incidents should name."""

    counts: pd.DataFrame
    labels: list[str]


class Planter:
    """Each method returns None if the bin has no room for an incident of that size."""

    def __init__(self, night: Night) -> None:
        self._night = night
        self._counts = night.counts
        self._pairs = night.recent(["a", "b"])
        self._labels = night.recent(["a"])
        known = night.counts.join(self._pairs.mean(axis=1).rename("mean"), on=["a", "b"]).dropna()
        rng = np.random.default_rng(night.position)
        self._a, self._b = "", ""
        if len(known):  # Any label that is active is as likely as another.
            self._a = rng.choice(known["a"].unique())
            self._b = rng.choice(known.loc[known["a"] == self._a, "b"])
        self._others = rng.permutation(night.past["b"].unique())

    def sweep(self, size: float) -> Planted | None:
        """One event with each of many partners that the label never had; new ones, if need be."""
        count = math.ceil(size * max([1, *self._new_pairs.groupby(["a", "time"]).size()]))
        past = self._night.past
        met = {*past.loc[past["a"] == self._a, "b"], *self._counts.query("a == @self._a")["b"]}
        partners = [each for each in self._others[: count + len(met)] if each not in met]
        partners += [f"new {k}" for k in range(count)]
        return self._with(partners[:count], 1)

    def new_beacon(self, size: float) -> Planted | None:
        """Many events with a partner that the log never had."""
        return self._with(["new"], math.ceil(size * max([1, *self._new_pairs["n"]])))

    def known_beacon(self, size: float) -> Planted | None:
        """Many more events with a usual partner."""
        return self._with([self._b], math.ceil(size * _largest_rise(self._pairs)))

    def surge(self, size: float) -> Planted | None:
        """Many more events, in the label's usual mix."""
        if not self._a:
            return None
        usual = self._pairs.loc[[self._a]].sum(axis=1).droplevel("a")
        count = math.ceil(size * _largest_rise(self._labels))
        added = np.random.default_rng(0).multinomial(count, usual / usual.sum())
        return self._with(list(usual.index), added)

    def silence(self, size: float) -> Planted | None:
        """No events of a label that is so many times as busy as any that fell silent."""
        means = self._labels.mean(axis=1)
        largest = max([_LEAST_EVENTS, *means[(self._labels == 0).any(axis=1)]])
        had = self._counts.groupby("a")["n"].sum().reindex(means.index, fill_value=0)
        enough = means[(means >= size * largest) & (had >= size * largest)]
        if enough.empty:
            return None
        label = str(enough.idxmin())
        return Planted(self._counts[self._counts["a"] != label], [label])

    def lost_events(self, size: float) -> Planted | None:
        """Each event is lost by chance, to a share so many times that of the largest fall."""
        totals = self._labels.sum()
        season = self._night.log.season if self._night.log.season < RECENT_BINS / 2 else 1
        usual = totals.groupby(np.arange(len(totals)) % season).transform("median")
        share = size * (1 - totals / usual).max()
        if not 0 < share <= 1 or self._counts.empty:
            return None
        kept = np.random.default_rng(0).binomial(self._counts["n"].astype(int), 1 - share)
        return Planted(self._counts.assign(n=kept), [])

    def swap(self, size: float) -> Planted | None:
        """The two busy labels whose swap moves the fewest events that are enough."""
        enough = [each for each in self._swaps if each[0] >= size * self._largest_move]
        if not enough:
            return None
        _, one, other = min(enough)
        swapped = self._counts.assign(a=self._counts["a"].replace({one: other, other: one}))
        return Planted(swapped, [one, other])

    def _with(self, partners: list[str], counts: int | np.ndarray) -> Planted | None:
        added = pd.DataFrame({"a": self._a, "b": partners, "n": counts})
        return Planted(pd.concat([self._counts, added]), [self._a]) if self._a else None

    @cached_property
    def _new_pairs(self) -> pd.DataFrame:
        firsts = self._night.first_meetings
        return firsts[firsts["time"] >= max(self._labels.columns[0], self._night.log.bins[1])]

    @cached_property
    def _largest_move(self) -> float:
        moves = moved_events(self._pairs.sub(self._pairs.mean(axis=1), axis=0))
        return max(_LEAST_EVENTS, float(moves.max(axis=None)))  # type: ignore[arg-type]

    @cached_property
    def _swaps(self) -> list[tuple[float, str, str]]:
        """Pairs of busy labels, each after the events that a swap would move in both."""
        busiest = self._labels.sum(axis=1).nlargest(_BUSIEST).index
        usual = self._pairs.mean(axis=1).loc[busiest].unstack(fill_value=0)
        now = self._counts[self._counts["a"].isin(busiest)].groupby(["a", "b"])["n"].sum()
        usual, counts = usual.align(now.unstack(fill_value=0), fill_value=0)

        def moved(label: str, other: str) -> float:
            changes = np.asarray(counts.loc[other]) - np.asarray(usual.loc[label])
            return float(min(changes.clip(min=0).sum(), -changes.clip(max=0).sum()))

        return [(min(moved(a, b), moved(b, a)), a, b) for a, b in combinations(busiest, 2)]


def moved_events(changes: pd.DataFrame) -> pd.DataFrame:
    """By label of `a`: the lesser of what some of its pairs gained and what the others lost."""
    gained, lost = (each.clip(lower=0).groupby("a").sum() for each in (changes, -changes))
    return gained.where(gained < lost, lost)


def _largest_rise(totals: pd.DataFrame) -> float:
    return max(1.0, float((totals.max(axis=1) - totals.mean(axis=1)).max()))


PLANTS: dict[str, Callable[[Planter, float], Planted | None]] = {
    "sweep": Planter.sweep,
    "beacon, new partner": Planter.new_beacon,
    "beacon, known partner": Planter.known_beacon,
    "surge": Planter.surge,
    "silent label": Planter.silence,
    "lost events": Planter.lost_events,
    "swap": Planter.swap,
}
