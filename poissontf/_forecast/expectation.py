"""The expected counts of cells, and of totals over some modes, under a CP model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._data import CellSet, find_rows, group_rows
from poissontf._kernels import model_values
from sparse_io import chunks

_LEAST_MEAN = 1e-250
_ROUNDING = 1e-9  # A row with a smaller observed share of its mass has no observed cell.
_NEARLY_ONE = 0.999
_BATCH_ITEMS = 1 << 21


class Expects(Protocol):
    """Expected counts. A *row* has an index in each of the modes `by`, and sums over the others."""

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        """The expected count in each row's observed cells; 0 if it has none."""

    def busy_rows(self, by: Sequence[int]) -> Ints:
        """Distinct rows, among them all those in which at least one event is expected."""


class Expectation:
    """The expected counts under one model. It satisfies `Expects`."""

    def __init__(self, weights: Floats, factors: Sequence[Floats], unobserved: CellSet) -> None:
        self._weights = weights
        self._unobserved = unobserved
        self._factors = [
            factor * ~is_unobserved[:, None]
            for factor, is_unobserved in zip(factors, unobserved.slices, strict=True)
        ]

    def at(self, rows: Ints, by: Sequence[int]) -> Floats:
        """Take each row's whole mass, less that of each unobserved block within it."""
        factors = [self._factors[mode] for mode in by]
        whole = model_values(self._weights_summed_outside(by), factors, rows)
        observed = whole.copy()
        for modes, coords, sign in self._unobserved.terms:
            common = [mode for mode in modes if mode in by]
            groups, group_of = group_rows(coords[:, [modes.index(mode) for mode in common]])
            entries = [
                self._factors[mode][column]
                for mode, column in zip(modes, coords.T, strict=True)
                if mode not in by
            ]
            # The last row stays 0, and serves the rows that are in no group.
            mass = np.zeros((len(groups) + 1, self._weights.size))
            np.add.at(mass, group_of, np.prod(entries, axis=0))
            found = find_rows(rows[:, [by.index(mode) for mode in common]], groups)
            weights = self._weights_summed_outside([*by, *modes])
            observed -= sign * model_values(weights, [*factors, mass], np.c_[rows, found])
        is_unobserved = self._unobserved.covers(rows, by) | (observed < _ROUNDING * whole)
        return np.where(is_unobserved, 0.0, np.maximum(observed, _LEAST_MEAN))

    def busy_rows(self, by: Sequence[int]) -> Ints:
        """Build rows mode by mode, and drop a partial row once no ending can bring it to 1."""
        weights = self._weights_summed_outside(by)
        factors = [self._factors[mode] for mode in by]
        peaks = np.array([factor.max(axis=0) for factor in factors])
        candidates = []
        for k, factor in enumerate(factors):
            upper_bounds = factor @ (weights * np.delete(peaks, k, axis=0).prod(axis=0))
            candidates.append(np.flatnonzero(upper_bounds >= _NEARLY_ONE))
        order = sorted(range(len(by)), key=lambda k: candidates[k].size)
        rows = np.zeros((1, 0), np.int64)
        for depth, k in enumerate(order):
            endings = factors[k][candidates[k]] * weights * peaks[order[depth + 1 :]].prod(axis=0)
            longer = [np.zeros((0, depth + 1), np.int64)]
            for batch in chunks(len(rows), 1 + _BATCH_ITEMS // max(endings.shape)):
                products = np.ones((len(rows[batch]), weights.size))
                for earlier, column in zip(order, rows[batch].T, strict=False):
                    products *= factors[earlier][column]
                kept, chosen = np.nonzero(products @ endings.T >= _NEARLY_ONE)
                longer.append(np.c_[rows[batch][kept], candidates[k][chosen]])
            rows = np.vstack(longer)
        return rows[:, np.argsort(order)]

    def at_cells(self, coords: Ints) -> Floats:
        """The expected count in single cells."""
        return self.at(coords, list(range(len(self._factors))))

    def total(self) -> float:
        """The expected count in all observed cells."""
        return float(self.at(np.arange(len(self._factors[0]))[:, None], [0]).sum())

    def _weights_summed_outside(self, modes: Sequence[int]) -> Floats:
        """Each component's weight, summed over all modes but these."""
        sums = [f.sum(axis=0) for mode, f in enumerate(self._factors) if mode not in modes]
        weights: Floats = self._weights * np.prod(sums, axis=0)
        return weights
