"""Trying ranks on a set of folds: each rank's held-out deviance, and its components' stability."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._kernels import Pool, Singles, model_values
from poissontf._selection.folds import (
    FOLDS,
    FoldModel,
    ObservedCells,
    assign_folds,
    fit_without_fold,
)
from poissontf._selection.matching import pair_components

HIGHEST_RANK = 200
STABLE = 0.9  # The least stability of a component that counts as stable.
_FIRST_HIGHEST = 8
_EVERY_RANK_UP_TO = 24
_RANK_RATIO = 1.1  # Between one candidate rank and the next, above that.
_RANKS_PAST_THE_BEST = 2
_FEW_EVENTS = 3.0
_LEAST_SINGLE = 1e-37


class HeldOut(NamedTuple):
    """A fit without a fold; its means at that fold's nonzeros; and its mass in the whole fold."""

    model: FoldModel
    means: Singles
    mass: float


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

    def __init__(self, cells: ObservedCells, seed: int) -> None:
        cells = cells._replace(values=_with_outliers_capped(cells.values))
        self._scales = slice_scales(cells)
        scales = model_values(np.ones(1), self._scales, cells.coords)
        self._cells = cells._replace(values=cells.values * scales)
        self._seed = seed
        self._assignment = assign_folds(self._cells, range(len(cells.shape)), seed)
        self._folds = self._assignment.folds(cells.coords)
        n_fibres = math.prod(cells.shape) // max(cells.shape)
        self._highest = min(HIGHEST_RANK, n_fibres, cells.values.size)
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
        coords, values, unobserved = self._cells
        held_out = coords[self._folds == fold]
        all_cells = unobserved.mask()
        fitted_cells = unobserved.mask(self._assignment, fold)
        unit = float(values.mean())
        for model in fit_without_fold(self._cells, self._assignment, fold, ranks, self._seed, pool):
            means = model_values(model.weights / unit, model.smoothed, held_out)
            in_fold = all_cells.observed_shares(
                model.smoothed, pool
            ) - fitted_cells.observed_shares(model.smoothed, pool)
            mass = float((model.weights * in_fold).sum())
            yield HeldOut(model._replace(smoothed=[]), means.astype(np.float32), mass)

    def add(self, ranks: Sequence[int], folds: Iterable[Iterable[HeldOut]]) -> None:
        """Take in what `fit_fold` gave for these ranks, fold by fold."""
        values = self._cells.values
        unit = float(values.mean())
        means = np.zeros((len(ranks), values.size), np.float32)  # In multiples of `unit`.
        masses = np.zeros(len(ranks))
        matches = [np.zeros(rank) for rank in ranks]
        first_models: list[FoldModel] = []
        for fold, fits in enumerate(folds):
            is_held_out = self._folds == fold
            for k, fit in enumerate(fits):
                means[k, is_held_out] = fit.means
                masses[k] += fit.mass
                if fold == 0:
                    first_models.append(fit.model)
                else:
                    pairing = pair_components(first_models[k].factors, fit.model.factors)
                    matches[k] += pairing.scores / (FOLDS - 1)
        np.maximum(means, _LEAST_SINGLE, out=means)
        for k, (rank, model) in enumerate(zip(ranks, first_models, strict=True)):
            misfit = (values * np.log(values / unit / means[k])).sum() - values.sum() + masses[k]
            sums = [(f / s).sum(axis=0) for f, s in zip(model.factors, self._scales, strict=True)]
            events = model.weights * model.observed * np.prod(sums, axis=0)
            order = np.argsort(-events, kind="stable")
            shares = events[order] / events.sum()
            self.by_rank[rank] = Trial(2 * float(misfit), means[k], shares, matches[k][order])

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
        values = self._cells.values
        best = min(self.by_rank.values(), key=lambda trial: trial.deviance)
        ours = self.by_rank[rank].means.astype(np.float64)
        theirs = best.means.astype(np.float64)
        differences = values * np.log(theirs / ours) + values.mean() * (ours - theirs)
        return 2 * math.sqrt(float(np.square(differences).sum()))


def slice_scales(cells: ObservedCells) -> list[Floats]:
    """A column for each mode, whose products bring large counts down to a few events.

    Over-dispersion grows with the mean, so spare components would go to the noise of the largest
    cells before a small pattern got one. Scaling slices changes no tensor's rank.
    """
    largest = cells.values.max()
    relative = cells.values / largest  # Their squares cannot overflow.
    sums = cells._replace(values=relative).marginals()
    squares = cells._replace(values=relative**2).marginals()
    scales = []
    for total, square in zip(sums, squares, strict=True):
        # The mean of the cell in which a random event of the slice lies, in events.
        typical = largest / cells.unit * square / np.maximum(total, 1e-300) - 1
        scales.append((1 + np.maximum(typical, 0.0)[:, None] / _FEW_EVENTS) ** (-1 / len(sums)))
    return scales


def _next_below(rank: int) -> int:
    if rank <= _EVERY_RANK_UP_TO:
        return rank - 1
    return max(_EVERY_RANK_UP_TO, int(rank / _RANK_RATIO))


def _with_outliers_capped(values: Floats) -> Floats:
    """Cap isolated huge counts. No model foresees them, and their misfit would drown the rest."""
    n_largest = 1 + min(values.size // 20, 9)
    if values.size <= n_largest:
        return values
    usual = np.partition(values, -n_largest - 1)[-n_largest - 1]
    return np.where(values > 10 * usual, usual, values)
