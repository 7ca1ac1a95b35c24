"""Leaves local minima by raising the rank and merging back the pairs that cost least.

In a poor minimum one component covers two patterns, or a small pattern has none, while two
components share one. Splitting all components helps with the first and adding new ones with the
second. Merging by cost then moves a component to where it is needed.

A round makes two splits into four, one into two, and an addition. If that gained more than the last
split, further additions follow until one fails; if it gained less, one more split.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from poissontf._solvers.poisson.auto import AutoDescent
from poissontf._solvers.poisson.components import merge_down, new_components
from poissontf._solvers.poisson.iterate import Iterate, smooth
from poissontf._solvers.poisson.problem import Model, Problem

# A round opens with splits, each of which doubles the rank this many times. The short list is for
# factors that are very large, or large for their few nonzeros: there, wide models cost too much.
_SPLITS, _SHORT_SPLITS = (2, 2, 1), (1, 1)
MOST_WIDENING = 2 ** max(_SPLITS)
_SMALL_MODEL, _LARGE_MODEL = 1 << 16, 1 << 21  # Entries.
_UNEVENNESS = 0.2  # A half gets from 0.3 to 0.7 of each entry.

# A model of higher rank has more small patterns to miss.
_FEWEST_ADDED, _RANK_PER_ADDED = 3, 10
_FEWEST_REPEATS, _RANK_PER_REPEAT = 2, 25


class Sweeps(NamedTuple):
    """Smoothing lets labels change components, and multiplicative sweeps take it out again."""

    smoothing: float
    mu: int
    newton: int  # A few tell whether a move has found a better minimum.


_AFTER_SPLIT = Sweeps(smoothing=0.5, mu=6, newton=0)
AFTER_MERGE = Sweeps(smoothing=0.2, mu=4, newton=4)
_AFTER_ADDING = Sweeps(smoothing=0.01, mu=1, newton=5)


class StoppedByCallbackError(Exception):
    """The callback asked to stop."""


Found = tuple[Model, float]
"""A model and its objective."""


class Moves:
    """Makes the moves on one problem. `report` follows each sweep, and returns True to stop."""

    def __init__(
        self, problem: Problem, tol: float, rng: np.random.Generator, report: Callable[[], bool]
    ) -> None:
        self._problem, self._tol, self._rng, self._report = problem, tol, rng, report

    def usual_splits(self, rank: int) -> Sequence[int]:
        """The doublings of the splits that open a round."""
        n_rows = sum(self._problem.shape)
        thin_rows = self._problem.nnz < 4 * n_rows
        short = n_rows * rank > (_SMALL_MODEL if thin_rows else _LARGE_MODEL)
        return _SHORT_SPLITS if short else _SPLITS

    def next_move(
        self, rank: int, splits: Sequence[int], gains: Sequence[float]
    ) -> Callable[[Model], Found] | None:
        """The move that follows those with these gains, in a round that opens with `splits`."""
        if len(gains) < len(splits):
            return partial(self._split_and_merge, splits[len(gains)])
        if len(gains) == len(splits):
            return self._add_and_merge
        # The rest of the round goes to the kind of move that last gained more, if either gained.
        by_split, by_adding, *repeats = [0.0, *gains][len(splits) :]
        if by_adding > by_split:
            most = _FEWEST_REPEATS + rank // _RANK_PER_REPEAT
            return self._add_and_merge if gains[-1] and len(repeats) < most else None
        return partial(self._split_and_merge, 1) if by_split and not repeats else None

    def _split_and_merge(self, doublings: int, model: Model) -> Found:
        for level in range(doublings):
            sweeps = _AFTER_SPLIT._replace(smoothing=0.0) if level else _AFTER_SPLIT
            model, _ = self.sweep(_split(model, self._rng), sweeps)
        for level in reversed(range(doublings)):
            model = merge_down(self._problem, model, len(model.weights) // 2)
            sweeps = AFTER_MERGE._replace(newton=0) if level else AFTER_MERGE
            model, reached = self.sweep(model, sweeps)
        return model, reached

    def _add_and_merge(self, model: Model) -> Found:
        rank = len(model.weights)
        added = new_components(
            self._problem, model, _FEWEST_ADDED + rank // _RANK_PER_ADDED, self._rng
        )
        model, _ = self.sweep(model.join(added), _AFTER_ADDING)
        return self.sweep(merge_down(self._problem, model, rank), _AFTER_ADDING)

    def sweep(self, model: Model, sweeps: Sweeps) -> Found:
        """The model after these sweeps, and its objective."""
        weights, factors = model
        smoothing, mu, newton = sweeps
        if smoothing:
            factors = smooth(self._problem, factors, smoothing)
            # No multiplication revives a weight of zero.
            weights = np.maximum(weights, 1e-3 * self._problem.typical_total / weights.size)
        iterate = Iterate(self._problem, weights, factors)
        descent = AutoDescent(iterate, self._tol, mu)
        for _ in range(mu + newton):
            objective = descent.sweep().objective
            if self._report():
                raise StoppedByCallbackError
        return iterate.model(), objective


def _split(model: Model, rng: np.random.Generator) -> Model:
    """Two random halves of each component."""
    factors = []
    for factor in model.factors:
        half = factor * rng.uniform(0.5 - _UNEVENNESS, 0.5 + _UNEVENNESS, factor.shape)
        halves = np.hstack([half, factor - half])
        halves /= halves.sum(axis=0)
        factors.append(halves)
    return Model(np.tile(model.weights / 2, 2), factors)
