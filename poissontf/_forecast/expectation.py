"""The expected counts of cells, and of totals over some axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._data import CellSet
from poissontf._forecast.terms import Axes, Rows, Term

LEAST_MEAN = 1e-250
_ROUNDING = 1e-9  # A row with a smaller observed share of its mass has no observed cell.
_NEARLY = 0.999
_SEARCH_WIDTH = 1 << 13


class Expects(Protocol):
    """Expected counts. A *row* has an index in each of the axes `by`, and sums over the others."""

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        """The expected count in each row's observed cells; 0 if it has none."""

    def busy_rows(self, by: Sequence[int]) -> Ints:
        """Distinct rows, among them all those in which at least one event is expected."""


class Expectation:
    """A sum of terms, outside the `unobserved` cells. It satisfies `Expects`."""

    def __init__(self, terms: Sequence[Term], unobserved: CellSet) -> None:
        self._unobserved = unobserved
        for axis, is_unobserved in enumerate(unobserved.slices):
            if is_unobserved.any():
                terms = [term.scaled(axis, np.where(is_unobserved, 0.0, 1.0)) for term in terms]
        self._terms = terms
        self._overlaps = [
            (block.sign, term.within(block.modes, block.coords))
            for block in unobserved.terms
            for term in self._terms
        ]

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        """Take each row's whole mass, less that of each unobserved block within it."""
        whole = np.zeros(len(rows))
        for term in self._terms:
            whole += term.summed_to(by).at(rows, by)
        observed = whole.copy()
        for sign, term in self._overlaps:
            observed -= sign * term.summed_to(by).at(rows, by)
        is_unobserved = self._unobserved.covers(rows, by) | (observed < _ROUNDING * whole)
        return np.where(is_unobserved, 0.0, np.maximum(observed, LEAST_MEAN))

    def at_cells(self, coords: Ints) -> Floats:
        """The expected count in single cells."""
        return self.at(coords, range(coords.shape[1]))

    def total(self) -> float:
        """The expected count in all observed cells."""
        return float(self.at(np.zeros((1, 0), np.int64), ())[0])

    def busy_rows(self, by: Sequence[int], least: float = 1.0) -> Ints:
        """Distinct rows, among them all those in which at least `least` is expected."""
        return _rows_above([term.summed_to(by) for term in self._terms], least, by)

    def likeliest(self, by: Axes, count: int, given: Ints) -> Ints:
        """The `count` rows that expect most among those that begin with `given`, in that order.

        No other label is the last of its axis, which stands for all new ones. A rough search finds
        how much is enough, and a wide one the rows that may reach that.
        """
        terms = [term.summed_to(by) for term in self._terms]
        if given.size:
            terms = [term.within(by[: given.size], given[None]) for term in terms]
        least = 0.0
        for width in 2 * count, max(4 * count, _SEARCH_WIDTH):
            rows = _rows_above(terms, least, by, width)
            last = [self._unobserved.shape[axis] - 1 for axis in by[given.size :]]
            rows = rows[(rows[:, given.size :] < last).all(axis=1)]
            means = self.at(rows, by)
            best = np.argsort(-means, kind="stable")[: min(count, np.count_nonzero(means))]
            least = means[best[-1]] if best.size == count else 0.0
        return rows[best]


def _rows_above(
    terms: list[Term], least: float, by: Sequence[int], most: int | None = None
) -> Ints:
    """If a sum reaches `least`, one of its terms reaches an equal part of that."""
    found = [term.rows_above(_NEARLY * least / len(terms), by, most) for term in terms]
    return Rows.group(np.vstack(found))[0].coords
