"""Experts under which labels meet at random. They foresee new combinations, and new labels."""

from __future__ import annotations

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._forecast.shares.experts import Series, Target, evenly, products
from poissontf._forecast.shares.history import History
from poissontf._forecast.shares.kernels import Kernels
from poissontf._forecast.terms import Term
from poissontf._kernels import as_shares

_RECENT_BINS = 16


class RecentLabels:
    """Each label comes up as often as it lately has: in all cells, or in new combinations.

    In a new combination, a label that was new too counts for the labels that have had no events.

    Attributes
    ----------
    n_new
        For each axis, the number of new labels in a usual bin; at least 1.
    """

    def __init__(self, history: History, kernels: Kernels) -> None:
        self._chosen = kernels.chosen
        bins, n_bins = history.bins, history.n_bins
        firsts = np.flatnonzero(history.is_first)
        novel = firsts[bins[firsts] > bins.min()]
        recent = np.flatnonzero(np.bincount(bins))[1:][-_RECENT_BINS:]
        self.n_new = np.ones(len(history.shape))
        self._by_axis = []
        for axis, size in enumerate(history.shape):
            labels = history.combinations.coords[history.rows, axis]
            first_bins = np.full(size, n_bins, np.int32)
            np.minimum.at(first_bins, labels[firsts], bins[firsts])
            self.n_new[axis] = max(1.0, np.isin(first_bins, recent).sum() / max(recent.size, 1))
            newcomers = np.where(first_bins[labels[novel]] == bins[novel], size, labels[novel])
            shape = size + 1, n_bins
            self._by_axis.append(
                (
                    Series(labels, bins, np.sqrt(history.counts), shape),
                    Series(newcomers, bins[novel], np.ones(novel.size), shape),
                )
            )
        self.prior = evenly(2 * self._chosen.size)

    def at(self, target: Target, cells: Ints) -> tuple[Floats, Floats]:
        return products(self._factors(target), cells)

    def term(self, target: Target, weights: Floats) -> Term:
        return Term.of_cp(weights, self._factors(target))

    def _factors(self, target: Target) -> list[Floats]:
        kernels = target.kernels[:, self._chosen]
        factors = []
        for both, totals, n_new in zip(self._by_axis, target.totals, self.n_new, strict=True):
            factor = np.hstack([series.shares(kernels) for series in both])
            unseen = np.flatnonzero(totals == 0)
            factor[unseen] = factor[-1] / (unseen.size + n_new)
            factor[-1] *= n_new / (unseen.size + n_new)
            factors.append(factor)
        return factors


class AnyLabels:
    """Each label comes up by all its events and half an event more. So nothing is impossible."""

    prior = np.ones(1)

    def at(self, target: Target, cells: Ints) -> tuple[Floats, Floats]:
        return products(self._factors(target), cells)

    def term(self, target: Target, weights: Floats) -> Term:
        return Term.of_cp(weights, self._factors(target))

    def _factors(self, target: Target) -> list[Floats]:
        return [as_shares(np.append(totals, 0.0)[:, None] + 0.5) for totals in target.totals]
