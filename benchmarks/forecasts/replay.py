"""Each log's last bins, each forecast by a default fit to the bins before it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import poissontf as ptf
from benchmarks.forecasts import baseline
from benchmarks.forecasts.logs import Log
from benchmarks.truth import Floats

_PAIR_BINS = 5
_LEAST_HISTORY = 4
_AVERAGED_BINS = 4
_QUANTILES = np.array([0.05, 0.5, 0.95])
_BUSIEST = 10


class Replay:
    """A log's last `n_bins` bins, and the models that come before them."""

    def __init__(self, log: Log, n_bins: int) -> None:
        self.log = log
        first = max(len(log.bins) - n_bins, _LEAST_HISTORY, log.season)
        self.positions = range(first, len(log.bins))
        self.model_before = cache(log.fit)

    def rows(self, position: int) -> pd.DataFrame:
        """The counts of one bin."""
        return self.log.table[self.log.table["time"] == self.log.bins[position]]

    def totals(self, mode: str | None) -> pd.DataFrame:
        """Each label's counts, or all, with a column for each bin."""
        table = self.log.table.assign(all="all")
        sums = table.groupby([mode or "all", "time"])["n"].sum().unstack(fill_value=0)
        return sums.reindex(columns=self.log.bins, fill_value=0).astype(float)

    def forecasts(self, mode: str | None) -> Iterator[tuple[int, pd.DataFrame]]:
        """Each bin's position, and its forecast of those totals, by label."""
        for position in self.positions:
            model = self.model_before(position)
            table = model.forecast(self.log.bins[position], by=mode or "time")
            yield position, table.assign(all="all").set_index(mode or "all")


def log_shares(replay: Replay, lead: int) -> tuple[float, float]:
    """The mean log-share of an event's pair among known labels: ours, and the baseline's."""
    log, results = replay.log, []
    for time in np.sort(log.table["time"].unique())[-_PAIR_BINS:]:
        position = int(log.bins.searchsorted(time))
        past = log.table[log.table["time"] < log.bins[position + 1 - lead]]
        rows = baseline.among_known(past, replay.rows(position))
        if past["time"].nunique() < 2 or rows.empty:
            continue
        model = replay.model_before(position + 1 - lead)
        expected = model.forecast(time, cells=rows, level=None)["expected"].to_numpy()
        both = expected / _total_of_known_pairs(model, time), baseline.pair_shares(past, rows)
        results.append([np.average(np.log(shares), weights=rows["n"]) for shares in both])
    ours, theirs = np.mean(results, axis=0)
    return ours, theirs


def _total_of_known_pairs(model: ptf.PoissonModel, time: pd.Timestamp) -> float:
    """All events, less those of a new label in either mode, plus those that were taken twice."""
    total, by_a, by_b = (
        model.forecast(time, by=by, level=None)["expected"].sum() for by in ("time", "a", "b")
    )
    new = pd.DataFrame({"a": ["(new)"], "b": ["(new)"]})
    one_a, one_b, one_pair = (
        model.forecast(time, by="time", cells=new[columns], level=None)["expected"].sum()
        for columns in (["a"], ["b"], ["a", "b"])
    )
    both_new = one_pair * (total - by_a) / one_a * (total - by_b) / one_b
    return float(by_a + by_b - total + both_new)


class TotalErrors(NamedTuple):
    """Our absolute error over that of the best simple rule; and the share that bands covered."""

    ratio: float
    covered: int
    n_bands: int


def total_errors(replay: Replay, mode: str | None) -> TotalErrors:
    """Compare with the last bin, the last of the same phase, and the mean of the last four."""
    totals, errors, is_covered = replay.totals(mode), [], []
    for position, table in replay.forecasts(mode):
        counts = totals.reindex(table.index, fill_value=0).to_numpy()
        came = counts[:, position]
        forecasts = [
            table["expected"].to_numpy(),
            counts[:, position - 1],
            counts[:, position - replay.log.season],
            counts[:, position - _AVERAGED_BINS : position].mean(axis=1),
        ]
        errors.append([np.abs(each - came).sum() for each in forecasts])
        is_inside = (table["low"] <= came) & (came <= table["high"])
        is_covered += is_inside[table["expected"] >= 5].tolist()
    ours, *simple = np.sum(errors, axis=0)
    return TotalErrors(ours / min(simple), sum(is_covered), len(is_covered))


def tail_shares(replay: Replay, mode: str) -> tuple[float, float]:
    """The shares of a mode's known labels with `log_p` under log(0.01), and under log(1e-4)."""
    n_labels, log_p = 0, []
    for position in replay.positions:
        model, start = replay.model_before(position), replay.log.bins[position]
        end = replay.log.end_of(position)
        scores = model.score(replay.rows(position), by=[mode, "time"], start=start, end=end)
        log_p += scores.loc[scores["reason"] != "unseen_label", "log_p"].tolist()
        n_labels += len(model.factor(mode))
    one, other = (np.count_nonzero(np.array(log_p) < math.log(p)) for p in (0.01, 1e-4))
    return one / n_labels, other / n_labels


def pinball_ratio(replay: Replay, mode: str | None) -> float:
    """Our pinball loss over AutoETS's, for the total or a mode's ten busiest labels."""
    from statsforecast.models import AutoETS

    totals = replay.totals(mode)
    busiest = totals.iloc[:, : replay.positions[0]].sum(axis=1).nlargest(_BUSIEST).index
    season = 24 if replay.log.season > 24 else replay.log.season  # It takes none that is longer.
    losses = np.zeros(2)
    for position, table in replay.forecasts(mode):
        for label in busiest.intersection(table.index):
            counts = totals.loc[label].to_numpy()
            try:
                with warnings.catch_warnings(action="ignore"):
                    ets = AutoETS(season).forecast(counts[:position][-512:], 1, level=[90])
            except NotImplementedError:  # It needs seven bins.
                continue
            theirs = np.maximum([ets[name][0] for name in ("lo-90", "mean", "hi-90")], 0)
            ours = table.loc[label, ["low", "expected", "high"]].to_numpy(float)
            losses += [_pinball(each, counts[position]) for each in (ours, theirs)]
    return float(losses[0] / losses[1])


def _pinball(quantiles: Floats, count: float) -> float:
    errors = count - quantiles
    return float(np.maximum(_QUANTILES * errors, (_QUANTILES - 1) * errors).sum())
