"""Fitting a model with one fold of the cells held out, empty cells included."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._data import CellSet, Counts
from poissontf._forecast import Smoother
from poissontf._kernels import FoldAssignment, Pool
from poissontf._solvers.poisson import Penalty, Problem, fit_rank_path

FOLDS = 5


class ObservedCells(NamedTuple):
    """The nonzeros of the observed cells, without labels; and the penalties of their fits."""

    coords: Ints
    values: Floats
    unobserved: CellSet
    penalties: Mapping[int, Penalty] | None = None

    @classmethod
    def of(cls, counts: Counts) -> Self:
        """Take them from the data of a fit."""
        X = counts.tensor
        return cls(X.coords, X.values, counts.unobserved_cells, counts.column_penalties())

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self.unobserved.shape

    @property
    def unit(self) -> float:
        """The size of one event: 1, or less if the counts are small weights."""
        return min(1.0, float(self.values.mean()))

    def marginals(self) -> list[Floats]:
        """Each label's total, mode by mode."""
        return [
            np.bincount(rows, self.values, size).astype(np.float64)
            for rows, size in zip(self.coords.T, self.shape, strict=True)
        ]


class FoldModel(NamedTuple):
    """A model over all labels, as it was fitted and smoothed.

    `observed` is the share of each component that lies in the cells that it was fitted to.
    """

    weights: Floats
    factors: list[Floats]
    smoothed: list[Floats]
    observed: Floats


def assign_folds(cells: ObservedCells, modes: Sequence[int], seed: int) -> FoldAssignment:
    """Give each label of some modes a random class. A cell's fold is its labels' classes' sum.

    Labels of about the same weight get different classes, which balances the folds.
    """
    rng = np.random.default_rng([seed, 3])
    classes = [np.zeros(size, np.int64) for size in cells.shape]
    for mode, totals in enumerate(cells.marginals()):
        if mode in modes:
            permutations = rng.random((math.ceil(totals.size / FOLDS), FOLDS)).argsort(axis=1)
            classes[mode][np.argsort(-totals, kind="stable")] = permutations.ravel()[: totals.size]
    return FoldAssignment(classes, FOLDS)


def fit_without_fold(
    cells: ObservedCells,
    assignment: FoldAssignment,
    fold: int,
    ranks: Sequence[int],
    seed: int,
    pool: Pool,
) -> Iterator[FoldModel]:
    """Yield a rough model of each rank, from the highest down."""
    is_kept = assignment.folds(cells.coords) != fold
    mask = cells.unobserved.mask(assignment, fold)
    if not is_kept.any():  # The few nonzeros all lie in this fold, so it cannot be held out.
        is_kept = ~is_kept
        mask = cells.unobserved.mask()
    marginals = cells.marginals()
    coords, values = cells.coords[is_kept], cells.values[is_kept]
    problem = Problem(coords, values, cells.shape, pool, mask, cells.penalties)
    for model in fit_rank_path(problem, ranks, np.random.default_rng([seed, 2, fold])):
        weights, factors = problem.expanded(model)
        observed = mask.observed_shares(factors, pool)
        smoother = Smoother(weights, cells.unit, observed)
        smoothed = []
        for factor, totals, is_out in zip(factors, marginals, cells.unobserved.slices, strict=True):
            columns = smoother.smooth(factor, totals) * ~is_out[:, None]
            smoothed.append(columns / columns.sum(axis=0))
        yield FoldModel(weights, factors, smoothed, observed)
