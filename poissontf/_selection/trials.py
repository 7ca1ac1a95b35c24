"""Trying ranks on a set of folds: each rank's held-out deviance, and its components' stability.

The deviance sums over all folds. Its error is that of a sum of differences over the nonzero cells,
or over the groups. A component's stability is its mean match between the first fold's fit and the
other four.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._kernels import Pool, Singles
from poissontf._selection.folds import FOLDS, FoldModel
from poissontf._selection.matching import pair_components
from poissontf._selection.splits import HeldOut, Split

HIGHEST_RANK = 200
STABLE = 0.9  # The least stability of a component that counts as stable.
_FIRST_HIGHEST = 8
_EVERY_RANK_UP_TO = 24
_RANK_RATIO = 1.1  # Between one candidate rank and the next, above that.
_RANKS_PAST_THE_BEST = 2


class Trial(NamedTuple):
    """What all folds found at one rank. `means` are the held-out ones, at the nonzeros."""

    deviance: float
    means: Singles
    shares: Floats
    stability: Floats


class RankTables(NamedTuple):
    """The chosen rank, with the tables that `RankChoice` describes."""

    rank: int
    table: pd.DataFrame
    components: pd.DataFrame


class Trials:
    """The ranks that have been tried on one set of folds."""

    def __init__(self, split: Split) -> None:
        self._split = split
        n_fibres = math.prod(split.cells.shape) // max(split.cells.shape)
        self._highest = min(HIGHEST_RANK, n_fibres, split.cells.values.size)
        self.by_rank: dict[int, Trial] = {}

    def next_ranks(self, given: Sequence[int] = ()) -> list[int]:
        """The candidate ranks to try now, from the highest down; none once the search is over.

        Without `given` ones, the highest doubles until the held-out fit has stopped improving.
        """
        tried = max(self.by_rank, default=0)
        if given:
            return [] if tried else sorted(given, reverse=True)
        if tried:
            best = self._best_rank()
            n_past = sum(rank > best for rank in self.by_rank)
            if tried == self._highest or n_past >= _RANKS_PAST_THE_BEST:
                return []
        ranks = [min(2 * tried or _FIRST_HIGHEST, self._highest)]
        while _next_below(ranks[-1]) > tried:
            ranks.append(_next_below(ranks[-1]))
        return ranks

    def fit_fold(self, fold: int, ranks: Sequence[int], pool: Pool) -> Iterator[HeldOut]:
        """Fit each of the ranks without one fold. Folds are independent of each other."""
        return self._split.fit_fold(fold, ranks, pool)

    def add(self, ranks: Sequence[int], folds: Iterable[Iterable[HeldOut]]) -> None:
        """Take in what `fit_fold` gave for these ranks, fold by fold."""
        split = self._split
        means = np.zeros((len(ranks), split.values.size), np.float32)
        masses = np.zeros(len(ranks))
        matches = [np.zeros(rank) for rank in ranks]
        first_models: list[FoldModel] = []
        for fold, fits in enumerate(folds):
            is_held_out = split.folds == fold
            for k, fit in enumerate(fits):
                means[k, is_held_out] = fit.means
                masses[k] += fit.mass
                if fold == 0:
                    first_models.append(fit.model)
                else:
                    pairing = pair_components(first_models[k].factors, fit.model.factors)
                    matches[k] += pairing.scores / (FOLDS - 1)
        for k, (rank, model) in enumerate(zip(ranks, first_models, strict=True)):
            deviance = split.deviance(means[k], masses[k])
            sums = [(f / s).sum(axis=0) for f, s in zip(model.factors, split.scales, strict=True)]
            events = model.weights * model.observed * np.prod(sums, axis=0)
            order = np.argsort(-events, kind="stable")
            shares = events[order] / events.sum()
            self.by_rank[rank] = Trial(deviance, means[k], shares, matches[k][order])

    def tables(self) -> RankTables:
        """Sum up the trials. If there is none, the rank is a guess and the tables are empty."""
        tried = sorted(self.by_rank.items())
        rows = [
            (rank, t.deviance, self._error(rank), t.stability.min(), (t.stability < STABLE).sum())
            for rank, t in tried
        ]
        table = pd.DataFrame(rows, columns=["rank", "deviance", "error", "stability", "unstable"])
        components = pd.DataFrame(
            [(rank, k, t.shares[k], t.stability[k]) for rank, t in tried for k in range(rank)],
            columns=["rank", "component", "share", "stability"],
        )
        components["stable"] = components["stability"] >= STABLE
        rank = self._best_rank() if tried else min(_FIRST_HIGHEST, self._highest)
        return RankTables(rank, table, components)

    def _best_rank(self) -> int:
        """The smallest rank whose deviance is within one standard error of the lowest."""
        lowest = min(trial.deviance for trial in self.by_rank.values())
        return next(
            rank
            for rank, trial in sorted(self.by_rank.items())
            if trial.deviance - lowest <= self._error(rank)
        )

    def _error(self, rank: int) -> float:
        """The standard error of the amount by which a rank's deviance exceeds the lowest."""
        best = min(self.by_rank.values(), key=lambda trial: trial.deviance)
        return self._split.error(self.by_rank[rank].means, best.means)


def _next_below(rank: int) -> int:
    if rank <= _EVERY_RANK_UP_TO:
        return rank - 1
    return max(_EVERY_RANK_UP_TO, int(rank / _RANK_RATIO))
