"""How often ordinary bins bring something as odd."""

from __future__ import annotations

import numpy as np

from poissontf._arrays import Floats, Ints

QUANTILES = np.array([0.35, 0.85])
LEAST_WIDTH = 0.08
MARGIN = 1.0
_TINY = 1e-300


class CheckRates:
    """For each check, the number of its rows in a bin that reach a score.

    It is learnt from the highest score of each check in each bin, so that one incident with many
    rows counts once. A Gumbel distribution is put through two quantiles of those: the few highest,
    which may be past incidents, do not move it.
    """

    def __init__(self, maxima: Floats) -> None:
        self._maxima = np.sort(maxima, axis=0)
        low, high = np.quantile(maxima, QUANTILES, axis=0)
        steps = -np.log(-np.log(QUANTILES))
        self._widths = np.maximum((high - low) / (steps[1] - steps[0]), LEAST_WIDTH)
        self._locations = high - steps[1] * self._widths

    def of(self, checks: Ints, scores: Floats) -> Floats:
        """The rate of each of some findings. One that beats most maxima is rare, whatever the fit."""
        fitted = np.exp((self._locations[checks] - scores) / self._widths[checks])
        n_bins = len(self._maxima)
        n_higher = np.count_nonzero(self._maxima[:, checks] >= scores, axis=0)
        record = np.maximum(scores - self._maxima[-1, checks], 0.0) / self._widths[checks]
        counted = -np.log1p(-(n_higher + np.exp(-record) / 2) / (n_bins + 1))
        rates = np.where(2 * n_higher < n_bins, np.minimum(fitted, counted), fitted)
        return np.maximum(rates, _TINY)


class FalseAlarms:
    """The number of stories, of any check, in an ordinary bin that are as rare as a given one."""

    def __init__(self, rates: Floats, n_bins: int) -> None:
        self._rates = np.sort(rates)
        self._n_bins = n_bins

    def of(self, rates: Floats) -> Floats:
        """Count the past stories up to each rate; beyond them all, go on in proportion."""
        past = np.append(self._rates, max(1.0, 2 * self._rates.max(initial=0.0)))
        counts = np.arange(1, past.size + 1) * MARGIN / self._n_bins
        counted = np.interp(np.log(rates), np.log(past), counts) * np.minimum(rates / past[0], 1)
        return np.asarray(np.maximum(counted, rates))
