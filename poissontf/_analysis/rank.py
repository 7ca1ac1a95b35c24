"""Choosing a rank by how well models predict cells that they have not seen."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from poissontf._analysis.folds import FOLDS, Counts, Fitted, deal, fit_without
from poissontf._analysis.matching import pair_components
from poissontf._arrays import Floats
from poissontf._kernels import Pool, Singles, model_values

_FIRST_TOP, _EVERY_RANK_UP_TO, _STEP, _PAST_THE_BEST = 8, 24, 1.1, 2
MOST_RANK, _FEW = 200, 3.0
_ERRORS = 1.0  # A smaller rank is chosen if it is within this many standard errors of the best.


class Trial(NamedTuple):
    """What the folds found at one rank. `means` are those held out, at the nonzeros."""

    deviance: float
    means: Singles
    shares: Floats
    stability: Floats


class HeldOut(NamedTuple):
    """A fit without a fold, and its means in that fold: at the nonzeros, and in all."""

    fitted: Fitted
    means: Singles
    mass: float


class Trials:
    """The ranks tried so far on one set of folds."""

    def __init__(self, counts: Counts, seed: int) -> None:
        counts = counts._replace(values=_without_floods(counts.values))
        self._scales = slice_scales(counts)
        scales = model_values(np.ones(1), self._scales, counts.coords)
        self._counts = counts._replace(values=counts.values * scales)
        self._seed = seed
        modes = range(len(counts.gaps.shape))
        self._lattice = deal(self._counts, modes, np.random.default_rng([seed, 3]))
        self._folds = self._lattice.folds(counts.coords)
        shape = counts.gaps.shape
        self._most = min(MOST_RANK, math.prod(shape) // max(shape), counts.values.size)
        self.first_top = min(_FIRST_TOP, self._most)
        self.by_rank: dict[int, Trial] = {}

    def next_ranks(self, given: Sequence[int] = ()) -> list[int]:
        """Those to try now, from the highest down; none once the search is over.

        Without `given` ones, the highest doubles until the held-out fit has stopped improving.
        """
        tried = max(self.by_rank, default=0)
        if given:
            return [] if tried else sorted(given, reverse=True)
        if tried:
            choice = self.choice()
            if tried == self._most or sum(rank > choice for rank in self.by_rank) >= _PAST_THE_BEST:
                return []
        ranks = [min(2 * tried, self._most) or self.first_top]
        while (lower := _next_below(ranks[-1])) > tried:
            ranks.append(lower)
        return ranks

    def fold(self, fold: int, ranks: Sequence[int], pool: Pool) -> Iterator[HeldOut]:
        """Fit each of the ranks without one fold. Folds are independent of each other."""
        coords, values, gaps = self._counts
        held, masks = coords[self._folds == fold], (gaps.mask(), gaps.mask(self._lattice, fold))
        unit = float(values.mean())
        for fitted in fit_without(self._counts, self._lattice, fold, ranks, self._seed, pool):
            means = model_values(fitted.weights / unit, fitted.smooth, held)
            observed, trained = (mask.seen_of(fitted.smooth, pool) for mask in masks)
            mass = float((fitted.weights * (observed - trained)).sum())
            yield HeldOut(fitted._replace(smooth=[]), means.astype(np.float32), mass)

    def add(self, ranks: Sequence[int], folds: Iterable[Iterable[HeldOut]]) -> None:
        """Take in what each `fold` gave for these ranks."""
        values = self._counts.values
        unit = float(values.mean())
        means = np.zeros((len(ranks), values.size), np.float32)  # In multiples of `unit`.
        masses, matches = np.zeros(len(ranks)), [np.zeros(rank) for rank in ranks]
        firsts: list[Fitted] = []
        for fold, fits in enumerate(folds):
            held = self._folds == fold
            for k, (fitted, own_means, mass) in enumerate(fits):
                means[k, held] = own_means
                masses[k] += mass
                if fold == 0:
                    firsts.append(fitted)
                else:
                    pairing = pair_components(firsts[k].factors, fitted.factors)
                    matches[k] += pairing.scores / (FOLDS - 1)
        np.maximum(means, 1e-37, out=means)
        for k, rank in enumerate(ranks):
            misfit = (values * np.log(values / unit / means[k])).sum() - values.sum() + masses[k]
            sums = [
                (f / s).sum(axis=0) for f, s in zip(firsts[k].factors, self._scales, strict=True)
            ]
            events = firsts[k].weights * firsts[k].seen * np.prod(sums, axis=0)
            order = np.argsort(-events, kind="stable")
            shares = events[order] / events.sum()
            self.by_rank[rank] = Trial(2 * float(misfit), means[k], shares, matches[k][order])

    def error(self, rank: int) -> float:
        """The standard error of the amount by which a rank's deviance exceeds the lowest."""
        values, best = self._counts.values, min(self.by_rank.values(), key=lambda t: t.deviance)
        ours, theirs = (t.means.astype(np.float64) for t in (self.by_rank[rank], best))
        differences = values * np.log(theirs / ours) + values.mean() * (ours - theirs)
        return 2 * math.sqrt(float(np.square(differences).sum()))

    def choice(self) -> int:
        """The smallest rank that the data cannot tell from the best."""
        lowest = min(trial.deviance for trial in self.by_rank.values())
        ranks = sorted(self.by_rank)
        return next(
            r for r in ranks if self.by_rank[r].deviance - lowest <= _ERRORS * self.error(r)
        )


def slice_scales(counts: Counts) -> list[Floats]:
    """A column for each mode, whose products bring large counts down to a few events.

    Over-dispersion grows with the mean, so spare components would go to the noise of the largest
    cells before a small pattern got one. Scaling slices changes no tensor's rank.
    """
    unit, power = min(1.0, float(counts.values.mean())), -1 / len(counts.gaps.shape)
    sizes = counts.values / counts.values.max()  # Their squares cannot overflow.
    totals, squares = (counts._replace(values=sizes**k).marginals() for k in (1, 2))
    scales = []
    for total, square in zip(totals, squares, strict=True):
        # The mean of the cell in which a random event of the slice lies, in events.
        typical = counts.values.max() / unit * square / np.maximum(total, 1e-300) - 1
        scales.append((1 + np.maximum(typical, 0.0)[:, None] / _FEW) ** power)
    return scales


def _next_below(rank: int) -> int:
    return rank - 1 if rank <= _EVERY_RANK_UP_TO else max(_EVERY_RANK_UP_TO, int(rank / _STEP))


def _without_floods(values: Floats) -> Floats:
    """No model foresees a lone cell far above all others, and its misfit would drown the rest."""
    spared = 1 + min(values.size // 20, 9)
    usual = np.partition(values, -spared - 1)[-spared - 1] if values.size > spared else np.inf
    return np.where(values > 10 * usual, usual, values)
