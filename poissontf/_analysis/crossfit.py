"""What a tensor's other cells lead one to expect of each of its cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from poissontf._analysis.expectation import Expectation, Expects
from poissontf._analysis.folds import FOLDS, Counts, deal, fit_without
from poissontf._analysis.tails import estimate_dispersion, log_tail
from poissontf._arrays import Floats, Ints
from poissontf._kernels import Pool

Retime = Callable[[Floats, list[Floats]], tuple[Floats, list[Floats]]]
"""Replaces a model's time factor by one that each bin's own events have no part in."""

_TRIMMED, _SAMPLE = 1000, 1 << 15  # One cell in this many does not count towards the dispersion.
_LATTICES = 3
_OUTLIER = -20.0  # The logarithm of a tail.


class CrossFit:
    """A model for each fold of a lattice on `modes`, fitted to the other folds."""

    def __init__(
        self, counts: Counts, rank: int, modes: Sequence[int], retime: Retime, seed: int, pool: Pool
    ) -> None:
        self._modes = set(modes)
        self._lattice = deal(counts, modes, np.random.default_rng([seed, 3]))
        self._models = []
        for fold in range(FOLDS):
            (fitted,) = fit_without(counts, self._lattice, fold, [rank], seed, pool)
            self._models.append(Expectation(*retime(fitted.weights, fitted.smooth), counts.gaps))

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        """Rows that span the folds get the models' mean.

        Nothing bounds a model where it has seen nothing, which would show as deficits. So it may
        not expect more than all those that saw the row.
        """
        expected = np.array([model.at(rows, by) for model in self._models])
        if not self._modes <= set(by):
            return np.asarray(expected.mean(axis=0))
        unseen = self._lattice.folds(rows, by), np.arange(len(rows))
        own, expected[unseen] = expected[unseen], 0.0
        return np.asarray(np.minimum(own, expected.max(axis=0)))

    def dispersion(self, coords: Ints, values: Floats, means: Floats) -> float:
        """That of the nonzeros, whose held-out `means` are given."""
        cells = list(range(coords.shape[1]))
        empty = np.median([model.total() - model.at(coords, cells).sum() for model in self._models])
        return trimmed_dispersion(values, means, float(empty))

    def large(self, by: Sequence[int]) -> Ints:
        found = [model.large(by) for model in self._models]
        if not self._modes <= set(by):
            return np.unique(np.vstack(found), axis=0)
        return np.vstack([r[self._lattice.folds(r, by) == fold] for fold, r in enumerate(found)])


class _Median:
    """A spare component can own a label, and then miss its held-out row. Most lattices agree."""

    def __init__(self, fits: Sequence[CrossFit]) -> None:
        self._fits = fits

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        return np.asarray(np.median([fit.at(rows, by) for fit in self._fits], axis=0))

    def large(self, by: Sequence[int]) -> Ints:
        return np.unique(np.vstack([fit.large(by) for fit in self._fits]), axis=0)


def trimmed_dispersion(values: Floats, means: Floats, empty_mass: float) -> float:
    """Without the worst cells, which are not to set the measure by which they are judged."""
    misfits = values * np.log(values / means) - values + means
    kept = np.sort(np.argsort(misfits)[: values.size - 1 - values.size // _TRIMMED])
    kept = kept[:: 1 + kept.size // _SAMPLE]
    return estimate_dispersion(values[kept], means[kept], empty_mass * kept.size / values.size)


def outliers(values: Floats, means: Floats, dispersion: float) -> NDArray[np.bool_]:
    """The counts that are far above their expectation."""
    is_outlier = values > means
    tails = log_tail(values[is_outlier], means[is_outlier], dispersion, upper=True)
    # An event that is merely rare is kept: lowering it could leave its label without any.
    is_outlier[is_outlier] = (tails < _OUTLIER) & (values[is_outlier] > 2 * values.min())
    return is_outlier


def expect_itself(
    counts: Counts, rank: int, by: Sequence[int], retime: Retime, seed: int, pool: Pool
) -> tuple[Expects, float]:
    """Expectations for the rows `by`, and the cells' dispersion.

    A burst would take a component in the folds that see it, and so spoil what they expect of other
    cells. A first pass finds such cells, and the second sees them at their expected counts.
    """
    coords, values, _ = counts
    cells = list(range(coords.shape[1]))
    first = CrossFit(counts, rank, cells, retime, seed, pool)
    means = first.at(coords, cells)
    dispersion = first.dispersion(coords, values, means)
    is_outlier = outliers(values, means, dispersion)
    modes = by if len(by) > 1 else cells  # A slice that is held out as a whole cannot be foreseen.
    if not is_outlier.any() and len(modes) == len(cells):
        return first, dispersion
    tamed = counts._replace(values=np.where(is_outlier, np.maximum(means, values.min()), values))
    if len(modes) < len(cells):
        seeds = range(seed, seed + _LATTICES)
        return _Median([CrossFit(tamed, rank, modes, retime, s, pool) for s in seeds]), dispersion
    second = CrossFit(tamed, rank, modes, retime, seed, pool)
    return second, second.dispersion(coords, values, second.at(coords, cells))
