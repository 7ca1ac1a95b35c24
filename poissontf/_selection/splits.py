"""Dividing the data into folds, by cells or by groups, and predicting each from the others.

Splitting each cell's events at random would reward a model for fitting the cell's own noise, so
whole cells are held out. Without a penalty, isolated huge counts are capped, and each slice is
scaled by `(1 + μ/3)^(−1/order)` for its typical cell `μ`. With groups, neither is done.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._data import Counts, Groups
from poissontf._kernels import Pool, Singles, model_values
from poissontf._selection.folds import (
    FOLDS,
    FoldModel,
    ObservedCells,
    assign_folds,
    fit_without_fold,
)
from poissontf._solvers.poisson import Problem, fit_rank_path
from sparse_io import InvalidDataError, plural

_FEW_EVENTS = 3.0
_LEAST_SINGLE = 1e-37
_SHRINKAGES = 1e-4, 0.003, 0.03, 0.1, 0.3


class HeldOut(NamedTuple):
    """A fit without a fold; its means at that fold's counts; and its mass in the whole fold.

    The means are in multiples of the average count.
    """

    model: FoldModel
    means: Singles
    mass: float


class Split(ABC):
    """The counts to predict, with the fold of each.

    `cells` are what is fitted: the data times a column of `scales` for each mode.
    """

    cells: ObservedCells
    scales: list[Floats]
    values: Floats
    folds: Ints

    @abstractmethod
    def fit_fold(self, fold: int, ranks: Sequence[int], pool: Pool) -> Iterator[HeldOut]:
        """Fit each of the ranks without one fold, from the highest down."""

    @abstractmethod
    def error(self, means: Singles, others: Singles) -> float:
        """The standard error of the difference between the deviances of two sets of means."""

    def deviance(self, means: Singles, mass: float, fold: int | None = None) -> float:
        """That of all counts, or of those in one fold."""
        values = self.values if fold is None else self.values[self.folds == fold]
        logs = np.log(values / self.values.mean() / means)
        return 2 * float((values * logs).sum() - values.sum() + mass)


def split_of(counts: Counts, seed: int) -> Split:
    """Hold out groups if there are any, and otherwise cells."""
    cells = ObservedCells.of(counts)
    if counts.groups is None:
        return CellSplit(cells, seed, is_scaled=not (cells.penalties or counts.penalties.to_choose))
    if counts.groups.size < FOLDS:
        raise InvalidDataError(
            f"{counts.group_name!r} has {plural(counts.groups.size, 'group')}, and holding some "
            f"out needs {FOLDS}. Name a finer column, or give a rank and smooth=False."
        )
    return GroupSplit(cells, counts.groups, seed)


class CellSplit(Split):
    """A fold is a fifth of all cells, empty ones too. Penalties suit only unscaled counts."""

    def __init__(self, cells: ObservedCells, seed: int, is_scaled: bool = True) -> None:
        cells = cells._replace(values=_with_outliers_capped(cells.values))
        self.scales = slice_scales(cells) if is_scaled else _no_scales(cells)
        self.values = cells.values * model_values(np.ones(1), self.scales, cells.coords)
        self.cells = cells._replace(values=self.values)
        self._seed = seed
        self._assignment = assign_folds(self.cells, range(len(cells.shape)), seed)
        self.folds = self._assignment.folds(cells.coords)

    def fit_fold(self, fold: int, ranks: Sequence[int], pool: Pool) -> Iterator[HeldOut]:
        cells, unit = self.cells, float(self.values.mean())
        held_out = cells.coords[self.folds == fold]
        masks = cells.unobserved.mask(), cells.unobserved.mask(self._assignment, fold)
        for model in fit_without_fold(cells, self._assignment, fold, ranks, self._seed, pool):
            means = model_values(model.weights / unit, model.smoothed, held_out)
            in_all, in_fitted = (mask.observed_shares(model.smoothed, pool) for mask in masks)
            mass = float((model.weights * (in_all - in_fitted)).sum())
            yield HeldOut(model._replace(smoothed=[]), _as_singles(means), mass)

    def error(self, means: Singles, others: Singles) -> float:
        ours, theirs = means.astype(np.float64), others.astype(np.float64)
        differences = self.values * np.log(theirs / ours) + self.values.mean() * (ours - theirs)
        return 2 * math.sqrt(float(np.square(differences).sum()))


class GroupSplit(Split):
    """A fold is a fifth of the groups. Each group's events are predicted, given their number."""

    def __init__(self, cells: ObservedCells, groups: Groups, seed: int) -> None:
        self.cells, self.scales, self.values = cells, _no_scales(cells), groups.values
        self._groups, self._seed = groups, seed
        self._sizes = np.bincount(groups.members, groups.values)
        self._group_folds = np.random.default_rng([seed, 3]).permutation(groups.size) % FOLDS
        self.folds = self._group_folds[groups.members]

    def fit_fold(self, fold: int, ranks: Sequence[int], pool: Pool) -> Iterator[HeldOut]:
        cells, groups, mask = self.cells, self._groups, self.cells.unobserved.mask()
        values = groups.weighted((self._group_folds != fold).astype(np.float64))
        coords, values = cells.coords[values > 0], values[values > 0]
        problem = Problem(coords, values, cells.shape, pool, mask, cells.penalties)
        sizes = self._sizes[groups.members[self.folds == fold]] / self.values.mean()
        mass = float(self._sizes[self._group_folds == fold].sum())
        for model in fit_rank_path(problem, ranks, np.random.default_rng([self._seed, 2, fold])):
            weights, factors = problem.expanded(model)
            fitted = FoldModel(weights, factors, [], mask.observed_shares(factors, pool))
            yield HeldOut(fitted, _as_singles(sizes * self._chances(fitted, fold, pool)), mass)

    def _chances(self, model: FoldModel, fold: int, pool: Pool) -> Floats:
        """The chance of each held-out entry's cell, with the best of a few shrinkages.

        New groups bring labels that had few events or none, so columns must be drawn towards the
        labels' shares of all events, and by more the higher the rank.
        """
        is_held_out, mask = self.folds == fold, self.cells.unobserved.mask()
        coords = self.cells.coords[self._groups.cells[is_held_out]]
        shares = [totals[:, None] / totals.sum() for totals in self.cells.marginals()]
        candidates = []
        for amount in _SHRINKAGES:
            pairs = zip(model.factors, shares, strict=True)
            factors = [(1 - amount) * factor + amount * share for factor, share in pairs]
            weights = model.weights * model.observed / mask.observed_shares(factors, pool)
            candidates.append(model_values(weights, factors, coords))
        best = max(candidates, key=lambda means: (self.values[is_held_out] * np.log(means)).sum())
        return np.asarray(best / (model.weights * model.observed).sum())

    def error(self, means: Singles, others: Singles) -> float:
        by_entry = self.values * np.log(others.astype(np.float64) / means)
        by_group = np.bincount(self._groups.members, by_entry)
        return 2 * math.sqrt(by_group.size) * float(by_group.std())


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


def _no_scales(cells: ObservedCells) -> list[Floats]:
    return [np.ones((size, 1)) for size in cells.shape]


def _as_singles(means: Floats) -> Singles:
    return np.maximum(means, _LEAST_SINGLE).astype(np.float32)


def _with_outliers_capped(values: Floats) -> Floats:
    """Cap isolated huge counts. No model foresees them, and their misfit would drown the rest."""
    n_largest = 1 + min(values.size // 20, 9)
    if values.size <= n_largest:
        return values
    usual = np.partition(values, -n_largest - 1)[-n_largest - 1]
    return np.where(values > 10 * usual, usual, values)
