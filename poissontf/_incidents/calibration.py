"""How often ordinary bins bring something as odd."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from poissontf._arrays import Floats, Ints

QUANTILES = np.array([0.35, 0.85])
LEAST_WIDTH = 0.12
MARGIN = 1.2
HALF_LIVES = 3  # So many fit into the bins that are counted.
_TINY = 1e-300


class CheckRates:
    """For each check, the number of its rows in a bin that reach a score.

    It is learnt from the highest score of each check in each bin, so that one incident with many
    rows counts once. A Gumbel distribution is put through two quantiles of those: the few highest,
    which may be past incidents, do not move it.
    """

    def __init__(self, maxima: Floats) -> None:
        self._maxima = maxima
        low, high = np.quantile(maxima, QUANTILES, axis=0)
        steps = -np.log(-np.log(QUANTILES))
        self._widths = np.maximum((high - low) / (steps[1] - steps[0]), LEAST_WIDTH)
        self._locations = high - steps[1] * self._widths

    def without(self, number: int) -> Self:
        """The rates for one of the bins themselves, which must not be compared with itself."""
        others = copy.copy(self)
        others._maxima = np.delete(self._maxima, number, axis=0)
        return others

    def of(self, checks: Ints, scores: Floats) -> Floats:
        """The rates of some findings. One that beats most maxima is rare, whatever the fit says."""
        maxima, widths = self._maxima[:, checks], self._widths[checks]
        fitted = np.exp(np.minimum((self._locations[checks] - scores) / widths, 20.0))
        n_higher = np.count_nonzero(maxima >= scores, axis=0)
        beyond = np.maximum(scores - maxima.max(axis=0), 0.0) / widths
        counted = -np.log1p(-(n_higher + np.exp(-beyond) / 2) / (len(maxima) + 1))
        rates = np.where(2 * n_higher < len(maxima), np.minimum(fitted, counted), fitted)
        return np.maximum(rates, _TINY)


class FalseAlarms:
    """The number of stories, of any check, in an ordinary bin that are as rare as a given one.

    It is counted from the rates of past bins' stories. Later bins count for more.
    """

    def __init__(self, rates_by_bin: Sequence[Sequence[float]]) -> None:
        weights = 2 ** np.linspace(0, HALF_LIVES, len(rates_by_bin))
        weights *= MARGIN / weights.sum()
        rates = np.concatenate([*rates_by_bin, [1.0]])
        order = np.argsort(rates)
        counts = np.append(np.repeat(weights, list(map(len, rates_by_bin))), weights.mean())
        self._rates, self._counts = rates[order], np.cumsum(counts[order])

    def of(self, rate: float) -> float:
        """Count the past stories up to a rate; beyond them all, go on in proportion."""
        counted = np.interp(np.log(rate), np.log(self._rates), self._counts)
        return max(float(counted * min(rate / self._rates[0], 1.0)), rate)
