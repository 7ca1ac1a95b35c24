"""Fits that have not seen a fold of the cells, empty ones included."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from poissontf._analysis.expectation import smoothed, smoothing
from poissontf._analysis.gaps import Gaps
from poissontf._arrays import Floats, Ints
from poissontf._kernels import Lattice, Pool
from poissontf._solvers.poisson import Problem, descend_ranks

FOLDS = 5


class Counts(NamedTuple):
    """The nonzeros of the observed cells."""

    coords: Ints
    values: Floats
    gaps: Gaps

    def marginals(self) -> list[Floats]:
        """Each label's total, mode by mode."""
        pairs = zip(self.coords.T, self.gaps.shape, strict=True)
        return [np.bincount(column, self.values, size).astype(np.float64) for column, size in pairs]


def deal(counts: Counts, modes: Sequence[int], rng: np.random.Generator) -> Lattice:
    """A lattice on some modes. Labels of about the same weight go to different classes."""
    classes = [np.zeros(size, np.int64) for size in counts.gaps.shape]
    for mode, marginal in enumerate(counts.marginals()):
        if mode in modes:
            rounds = rng.random((-(-marginal.size // FOLDS), FOLDS)).argsort(axis=1)
            classes[mode][np.argsort(-marginal, kind="stable")] = rounds.ravel()[: marginal.size]
    return Lattice(classes, FOLDS)


class Fitted(NamedTuple):
    """A model over all labels, as it is and smoothed. `seen` is each component's observed share."""

    weights: Floats
    factors: list[Floats]
    smooth: list[Floats]
    seen: Floats


def fit_without(
    counts: Counts, lattice: Lattice, fold: int, ranks: Sequence[int], seed: int, pool: Pool
) -> Iterator[Fitted]:
    """A model of each rank, from the highest down."""
    coords, values, gaps = counts
    is_kept = lattice.folds(coords) != fold
    mask, marginals = gaps.mask(lattice, fold), counts.marginals()
    unit = min(1.0, float(values.mean()))
    if not is_kept.any():  # The few nonzeros all lie in this fold, so it cannot be held out.
        is_kept, mask = ~is_kept, gaps.mask()
    problem = Problem(coords[is_kept], values[is_kept], gaps.shape, pool, mask)
    for model in descend_ranks(problem, ranks, np.random.default_rng([seed, 2, fold])):
        weights, factors = problem.expanded(model)
        seen = mask.seen_of(factors, pool)
        events = weights * seen / unit
        smooth = [
            smoothed(factor, marginal, unit, seen * smoothing(events, marginal.size))
            * ~is_hidden[:, None]
            for factor, marginal, is_hidden in zip(factors, marginals, gaps.slices, strict=True)
        ]
        yield Fitted(weights, factors, [factor / factor.sum(axis=0) for factor in smooth], seen)
