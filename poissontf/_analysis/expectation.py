"""What a smoothed model expects in cells, and in totals over some of its modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from poissontf._analysis.gaps import Gaps, find_rows, group_rows
from poissontf._arrays import Floats, Ints
from poissontf._kernels import model_values
from sparse_io import chunks

SMOOTHING = 0.01
_LEAST_MEAN, _ALL_HIDDEN, _BATCH_ITEMS = 1e-250, 1e-9, 1 << 21


def smoothing(events: Floats, size: int, dispersion: float = 1.0) -> Floats:
    """How far to shrink the columns of a mode of `size` labels, given each one's events."""
    return size * dispersion / np.maximum(events, size * dispersion / SMOOTHING)


def smoothed(factor: Floats, marginal: Floats, unit: float, amount: Floats | float) -> Floats:
    """Shrink the columns towards the labels' shares of all events, which leaves no zero.

    Every label is given half an event of size `unit` beyond its total. Labels that `marginal`
    has after the factor's own have only that.
    """
    prior = marginal + 0.5 * unit
    padded = np.vstack([factor, np.zeros((marginal.size - len(factor), factor.shape[1]))])
    shrunk: Floats = (1 - amount) * padded + amount * prior[:, None] / prior[: len(factor)].sum()
    return shrunk


class Expects(Protocol):
    """Rows name an index in each of the modes `by`, and stand for totals over the others."""

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        """The expected count in each row's observed cells; 0 if it has none."""

    def large(self, by: Sequence[int]) -> Ints:
        """Distinct rows, among them all those in which at least 1 is expected."""


class Expectation:
    """That of one model."""

    def __init__(self, weights: Floats, factors: Sequence[Floats], gaps: Gaps) -> None:
        pairs = zip(factors, gaps.slices, strict=True)
        self._factors = [factor * ~is_hidden[:, None] for factor, is_hidden in pairs]
        self._weights, self._gaps = weights, gaps

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        factors = [self._factors[mode] for mode in by]
        whole = model_values(self._summed_but(by), factors, rows)
        observed = whole.copy()
        for modes, coords, sign in self._gaps.terms:
            common = [mode for mode in modes if mode in by]
            groups, places = group_rows(coords[:, [modes.index(mode) for mode in common]])
            hidden = np.zeros((len(groups) + 1, self._weights.size))
            parts = [
                self._factors[m][c] for m, c in zip(modes, coords.T, strict=True) if m not in by
            ]
            np.add.at(hidden, places, np.prod(parts, axis=0))
            found = find_rows(rows[:, [by.index(mode) for mode in common]], groups)
            weights = self._summed_but([*by, *modes])
            observed -= sign * model_values(weights, [*factors, hidden], np.c_[rows, found])
        is_hidden = self._gaps.covers(rows, by) | (observed < _ALL_HIDDEN * whole)
        return np.where(is_hidden, 0.0, np.maximum(observed, _LEAST_MEAN))

    def large(self, by: Sequence[int]) -> Ints:
        """Goes mode by mode, and drops a start of a row once no ending can bring it to 1."""
        weights, factors = self._summed_but(by), [self._factors[mode] for mode in by]
        peaks = np.array([factor.max(axis=0) for factor in factors])
        candidates = [
            np.flatnonzero(factor @ (weights * np.delete(peaks, k, axis=0).prod(axis=0)) >= 0.999)
            for k, factor in enumerate(factors)
        ]
        order = sorted(range(len(by)), key=lambda k: candidates[k].size)
        rows = np.zeros((1, 0), np.int64)
        for depth, k in enumerate(order):
            ends = factors[k][candidates[k]] * weights * peaks[order[depth + 1 :]].prod(axis=0)
            found = [np.zeros((0, depth + 1), np.int64)]
            for batch in chunks(len(rows), 1 + _BATCH_ITEMS // max(ends.shape)):
                terms = np.ones((len(rows[batch]), weights.size))
                for earlier, column in zip(order, rows[batch].T, strict=False):
                    terms *= factors[earlier][column]
                starts, chosen = np.nonzero(terms @ ends.T >= 0.999)
                found.append(np.c_[rows[batch][starts], candidates[k][chosen]])
            rows = np.vstack(found)
        return rows[:, np.argsort(order)]

    def total(self) -> float:
        """The expected count in all observed cells."""
        return float(self.at(np.arange(len(self._factors[0]))[:, None], [0]).sum())

    def _summed_but(self, modes: Sequence[int]) -> Floats:
        sums = [f.sum(axis=0) for mode, f in enumerate(self._factors) if mode not in modes]
        weights: Floats = self._weights * np.prod(sums, axis=0)
        return weights


def compare(
    expects: Expects, coords: Ints, values: Floats, by: Sequence[int], with_empty: bool
) -> tuple[Ints, Floats, Floats]:
    """The rows with events, and the empty ones that expect at least 1: observed and expected."""
    rows, places = group_rows(coords[:, by])
    observed = np.bincount(places, values, len(rows)).astype(np.float64)
    if with_empty:
        large = expects.large(by)
        rows = np.vstack([rows, large[find_rows(large, rows) < 0]])
        observed = np.append(observed, np.zeros(len(rows) - observed.size))
    expected = expects.at(rows, by)
    keep = np.where(observed > 0, expected > 0, expected >= 1)
    return rows[keep], observed[keep], expected[keep]
