"""What a tensor's other cells lead one to expect of each of its cells.

`find_anomalies` uses this for rows that are not single time bins. So does a model without other
bins, for its own events, which it knows by their labels' totals.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._forecast import (
    Expectation,
    Expects,
    Term,
    find_outliers,
    trimmed_dispersion,
)
from poissontf._kernels import FoldAssignment, Pool
from poissontf._selection import FOLDS, ObservedCells, assign_folds, fit_without_fold

_ASSIGNMENTS = 3


class CrossFitter:
    """Fits models of one rank to a tensor, each without a fold of its cells."""

    def __init__(self, rank: int, seed: int, pool: Pool) -> None:
        self._rank = rank
        self._seed = seed
        self._pool = pool

    def expect(self, cells: ObservedCells, by: Sequence[int]) -> tuple[Expects, float]:
        """Return the expectations for rows in the modes `by`, and the cells' dispersion.

        A burst would take a component in the folds that see it, and so spoil what they expect of
        other cells. A first pass finds such cells, and the second sees them at their means.
        """
        coords, values, *_ = cells
        all_modes = list(range(coords.shape[1]))
        first = self._cross_fit(cells, all_modes, self._seed)
        means = first.at(coords, all_modes)
        dispersion = first.dispersion(coords, values, means)
        is_outlier = find_outliers(values, means, dispersion)
        capped = cells._replace(
            values=np.where(is_outlier, np.maximum(means, values.min()), values)
        )
        # Whole rows are held out; but not whole slices, which nothing could foresee.
        if 1 < len(by) < len(all_modes):
            seeds = range(self._seed, self._seed + _ASSIGNMENTS)
            return _Median([self._cross_fit(capped, by, seed) for seed in seeds]), dispersion
        if not is_outlier.any():
            return first, dispersion
        second = self._cross_fit(capped, all_modes, self._seed)
        return second, second.dispersion(coords, values, second.at(coords, all_modes))

    def _cross_fit(self, cells: ObservedCells, modes: Sequence[int], seed: int) -> _CrossFit:
        assignment = assign_folds(cells, modes, seed)
        models = []
        for fold in range(FOLDS):
            (model,) = fit_without_fold(cells, assignment, fold, [self._rank], seed, self._pool)
            term = Term.of_cp(model.weights, model.smoothed)
            models.append(Expectation([term], cells.unobserved))
        return _CrossFit(assignment, modes, models)


class _CrossFit:
    """A model for each fold of the cells in some `modes`, fitted to the other folds."""

    def __init__(
        self, assignment: FoldAssignment, modes: Sequence[int], models: list[Expectation]
    ) -> None:
        self._assignment = assignment
        self._modes = set(modes)
        self._models = models

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        """A row gets the model that has not seen it; one that spans the folds, the models' mean.

        Nothing bounds a model where it has seen nothing, which would show as deficits. So it may
        not expect more than all those that saw the row.
        """
        expected = np.array([model.at(rows, by) for model in self._models])
        if not self._modes <= set(by):
            return np.asarray(expected.mean(axis=0))
        held_out = self._assignment.folds(rows, by), np.arange(len(rows))
        out_of_sample = expected[held_out]
        expected[held_out] = 0.0
        return np.asarray(np.minimum(out_of_sample, expected.max(axis=0)))

    def busy_rows(self, by: Sequence[int]) -> Ints:
        found = [model.busy_rows(by) for model in self._models]
        if not self._modes <= set(by):
            return np.unique(np.vstack(found), axis=0)
        return np.vstack(
            [rows[self._assignment.folds(rows, by) == fold] for fold, rows in enumerate(found)]
        )

    def dispersion(self, coords: Ints, values: Floats, means: Floats) -> float:
        """Estimate the dispersion from the nonzeros and their held-out `means`."""
        empty = np.median([model.total() - model.at_cells(coords).sum() for model in self._models])
        return trimmed_dispersion(values, means, float(empty))


class _Median:
    """The median of several cross-fits.

    A spare component can own a label, and then miss its held-out row. Most fits agree.
    """

    def __init__(self, fits: Sequence[_CrossFit]) -> None:
        self._fits = fits

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        return np.asarray(np.median([fit.at(rows, by) for fit in self._fits], axis=0))

    def busy_rows(self, by: Sequence[int]) -> Ints:
        return np.unique(np.vstack([fit.busy_rows(by) for fit in self._fits]), axis=0)
