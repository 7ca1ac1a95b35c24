"""What is usual for each row of a grouping, learnt bin by bin."""

from __future__ import annotations

import numpy as np

from poissontf._arrays import Flags, Floats, Ints

_HALF_LIFE = 13  # In the bins that told something of a row.
_PRIOR = 2.0  # Bins' worth of belief that a row is as the others are.
_GROWTH = 0.04  # The variance that grows with the square of a count.
_CAP = 3.0  # In usual errors.
_SIGNIFICANT = 3.0  # In Poisson's standard deviations.
_ROOT_DEVIATION = 0.5  # Of the root of a Poisson count.
_ROOT_OFFSET = 0.375
_NORMAL_BAND = 1.645


class RunningMean:
    """Each row's moving average, drawn towards that of all rows. The id -1 has only the latter."""

    def __init__(self, n_rows: int, initial: float) -> None:
        self._sums = np.zeros(n_rows + 1)
        self._weights = np.zeros(n_rows + 1)
        self._all_sum, self._all_weight = 0.1 * initial, 0.1

    def at(self, ids: Ints) -> Floats:
        """The means of some rows."""
        common = self._all_sum / self._all_weight
        return (self._sums[ids] + _PRIOR * common) / (self._weights[ids] + _PRIOR)

    def add(self, ids: Ints, values: Floats, weights: Floats) -> None:
        """Take in one bin's values of some distinct rows, each with a weight up to 1."""
        decays = 0.5 ** (weights / _HALF_LIFE)
        self._sums[ids] = decays * self._sums[ids] + weights * values
        self._weights[ids] = decays * self._weights[ids] + weights
        self._sums[-1] = self._weights[-1] = 0.0
        if weights.any():
            decay = 0.5 ** (1 / _HALF_LIFE)
            self._all_sum = decay * self._all_sum + float(np.average(values, weights=weights))
            self._all_weight = decay * self._all_weight + 1


class RunningError:
    """How far each row's count usually strays from its forecast, on the side of a `sign`.

    Rises are measured in roots, and falls nearly in logarithms: a busy row that goes silent has
    then fallen much further than one that halves.
    """

    def __init__(self, n_rows: int, sign: int) -> None:
        self._sign = sign
        self._factors = RunningMean(n_rows, 1.0)

    def deviations(self, ids: Ints, observed: Floats, expected: Floats) -> Floats:
        """Each row's error on this side, in multiples of its usual one."""
        return self._errors(observed, expected) / self._scales(ids, expected)

    def limits(self, ids: Ints, expected: Floats) -> Floats:
        """The counts that one row in twenty would lie beyond, if errors were normal."""
        reach = _NORMAL_BAND * _ROOT_DEVIATION * self._scales(ids, expected)
        roots = _roots(expected)
        if self._sign > 0:  # No mean can have more than twenty times itself so often.
            return np.asarray(np.minimum((roots + reach) ** 2 - _ROOT_OFFSET, 20 * expected))
        roots = np.sinh(np.arcsinh(roots) - reach / np.hypot(1, roots))
        return np.asarray(np.maximum(roots.clip(0.0) ** 2 - _ROOT_OFFSET, 0.0))

    def add(self, ids: Ints, observed: Floats, expected: Floats) -> None:
        """Take in one bin. A large error counts only in part, so that it hides no later one."""
        errors = np.minimum(self._errors(observed, expected), _CAP * self._scales(ids, expected))
        weights = np.minimum(expected + (observed > 0) * (self._sign > 0), 1.0)
        self._factors.add(ids, 2 * errors**2 / (1 + _GROWTH * expected), weights)

    def _errors(self, observed: Floats, expected: Floats) -> Floats:
        """The errors on this side, in Poisson's standard deviations at the forecast."""
        roots, centres = _roots(observed), _roots(expected)
        if self._sign > 0:
            errors = roots - centres
        else:
            errors = (np.arcsinh(centres) - np.arcsinh(roots)) * np.hypot(1, centres)
        return np.maximum(errors, 0.0) / _ROOT_DEVIATION

    def _scales(self, ids: Ints, expected: Floats) -> Floats:
        return np.sqrt(np.maximum(self._factors.at(ids) * (1 + _GROWTH * expected), 1.0))


def are_significant(observed: Floats, expected: Floats, sign: int) -> Flags:
    """Which errors on one side would be large even for Poisson counts."""
    return sign * (_roots(observed) - _roots(expected)) >= _SIGNIFICANT * _ROOT_DEVIATION


def _roots(counts: Floats) -> Floats:
    return np.sqrt(counts + _ROOT_OFFSET)
