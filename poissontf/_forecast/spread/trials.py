"""Forecasts of a model's own past bins, beside what came."""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from poissontf._arrays import Flags, Floats, Ints
from poissontf._forecast.expectation import Expectation
from poissontf._forecast.shares.balance import BalancedShares
from poissontf._forecast.shares.history import History
from poissontf._forecast.terms import Axes, Rows

N_TRIALS = 24
_TRACKED_ROWS = 4096


class Trials(NamedTuple):
    """Some rows' forecasts and counts in past bins, latest first; each array is trials by rows.

    `were_seen` says which rows had events in the bins that the forecast came from.
    """

    rows: Rows
    means: Floats
    counts: Floats
    were_seen: Flags

    @classmethod
    def of_totals(cls, means: Floats, counts: Floats) -> Self:
        """The trials of one row, which has no labels."""
        row = Rows(np.zeros((1, 0), np.int64))
        return cls(row, means[:, None], counts[:, None], np.ones((means.size, 1), np.bool_))

    def summed(self, n_bins: int) -> Self:
        """Add up each run of trials, for totals over several bins."""
        n_bins = min(n_bins, len(self.means) // 2)
        if n_bins <= 1:
            return self
        means, counts = (
            sliding_window_view(each, n_bins, axis=0).sum(axis=2)
            for each in (self.means, self.counts)
        )
        return self._replace(means=means, counts=counts, were_seen=self.were_seen[n_bins - 1 :])


def forecast_past_rows(
    history: History, shares: BalancedShares, totals: Floats, lead: int, axes: Axes
) -> Trials:
    """Try the totals by some label axes in some of the bins whose forecast `totals` are not 0."""
    all_rows, rows = history.combinations, history.rows
    if len(axes) < len(history.shape):
        all_rows, groups = all_rows.project(axes)
        rows = groups[rows]
    tracked = _tracked_rows(np.bincount(rows, minlength=len(all_rows)))
    coords = all_rows.coords[tracked]
    first_bins = np.full(len(all_rows), history.n_bins, np.int32)
    last_bins = np.zeros(len(all_rows), np.int32)
    np.minimum.at(first_bins, rows, history.bins)
    np.maximum.at(last_bins, rows, history.bins)
    first_bins, last_bins = first_bins[tracked], last_bins[tracked]

    positions = shares.mixture.trial_bins(totals > 0, lead, N_TRIALS)
    means, counts = np.zeros((2, positions.size, tracked.size))
    were_seen = np.zeros(means.shape, np.bool_)
    for number, position in enumerate(positions[::-1].tolist()):  # In order of time is quickest.
        start, held_out = history.timeline.starts[position], shares.mixture.held_out(position, lead)
        terms = shares.terms(start, held_out, lead, is_incremental=number > 0)
        cells = history.cells_in(position, position + 1)
        sums = np.bincount(rows[cells], history.whole_counts(cells), len(all_rows))
        means[number] = totals[position] * Expectation(terms, shares.never_observed).at(
            coords, axes
        )
        counts[number] = sums[tracked]
        were_seen[number] = (first_bins < held_out.first) | (last_bins >= held_out.end)
    return Trials(Rows(coords), means[::-1], counts[::-1], were_seen[::-1])


def _tracked_rows(sizes: Ints) -> Ints:
    """The rows to learn a spread from: those with most cells, and as many of the rest."""
    order = np.argsort(-sizes, kind="stable")
    if order.size <= _TRACKED_ROWS:
        return order
    half = _TRACKED_ROWS // 2
    return np.append(order[:half], order[np.linspace(half, order.size - 1, half).astype(int)])
