"""How much of each component lies in observed cells, found without visiting the cells.

The objective sums over the observed cells. For a row, only the gradient's first term changes: from
1 to `c`, the observed share of each component's mass in the row. In the variables `B·c` the row is
the usual problem again, so every solver serves, and the KKT violation is `|min(B·c/s, gradient/c)|`
for the unit `s`. `c` comes from the description of the cells, at a cost of its rows times the rank.
Overlaps are taken out by inclusion and exclusion. A fold's share is a convolution of the factors'
sums by class.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.jit import kernel
from poissontf._kernels.pool import Pool
from poissontf._kernels.spans import span
from poissontf._kernels.views import offsets, stack


class Block(NamedTuple):
    """The cells that match a row of `coords` in these modes, whatever their other indices.

    A set of cells is a sum of blocks, in which those of `sign` -1 take back an overlap.
    """

    modes: tuple[int, ...]
    coords: Ints
    sign: int = 1


class FoldAssignment(NamedTuple):
    """Assigns every cell, empty ones too, to one of `size` folds.

    Each label has a class, and a cell's fold is the sum of its labels' classes, modulo `size`.
    """

    classes: Sequence[Ints]
    size: int

    def folds(self, coords: Ints, modes: Sequence[int] | None = None) -> Ints:
        """The fold of each cell, or the part of it that some modes give."""
        modes = range(len(self.classes)) if modes is None else modes
        folds = np.zeros(len(coords), np.int64)
        for column, mode in zip(coords.T, modes, strict=True):
            folds += self.classes[mode][column]
        return folds % self.size


class ObservedShares(NamedTuple):
    """Of a component's mass in row `i`, the share `table[slots[i], component]` is observed."""

    slots: Ints
    table: Floats

    def of(self, factor: Floats, sums: Floats) -> Floats:
        """The observed share of each component, given the mode's factor and its column sums."""
        by_row = self.table.take(self.slots, axis=0)
        observed: Floats = np.einsum("ir,ir->r", factor, by_row) / sums
        return np.maximum(observed, 0.0)


class _Term(NamedTuple):
    """A block, prepared for one mode. `lines` are the table's lines for the rows that it names."""

    sign: int
    others: Ints  # Rows of the stacked factors.
    places: Ints
    fixed: list[int]
    lines: Ints | None
    own_lines: Ints  # That of each entry.


class Mask:
    """The observed cells: those outside some blocks, and outside the fold that is `held` out."""

    def __init__(
        self,
        shape: Sequence[int],
        blocks: Sequence[Block],
        assignment: FoldAssignment | None = None,
        held: int = 0,
    ) -> None:
        self.shape = tuple(shape)
        self.blocks = blocks
        self.assignment = assignment
        self._held = held
        self._assignment = assignment or FoldAssignment(
            [np.zeros(size, np.int64) for size in shape], 1
        )
        self._starts = offsets(shape)
        self._plans: dict[int, tuple[Ints, Ints, list[_Term]]] = {}
        self._without_folds = Mask(shape, blocks) if assignment and blocks else None
        unobserved = sum(
            sign * len(coords) / math.prod(shape[mode] for mode in modes)
            for modes, coords, sign in blocks
        )
        # The observed share of all cells; or with folds, of those outside the blocks.
        self.share_of_cells = 1.0 - (1.0 / assignment.size if assignment else unobserved)

    def restricted(self, slices: Sequence[Ints]) -> Mask:
        """The mask of the tensor that has only these slices."""
        blocks, moves = [], [np.full(size, -1) for size in self.shape]
        for move, kept in zip(moves, slices, strict=True):
            move[kept] = np.arange(kept.size)
        for modes, coords, sign in self.blocks:
            moved = np.column_stack([moves[m][c] for m, c in zip(modes, coords.T, strict=True)])
            blocks.append(Block(modes, moved[(moved >= 0).all(axis=1)], sign))
        classes = [each[kept] for each, kept in zip(self._assignment.classes, slices, strict=True)]
        assignment = self.assignment and FoldAssignment(classes, self.assignment.size)
        return Mask([kept.size for kept in slices], blocks, assignment, self._held)

    def shares(self, stacked: Floats, sums: Floats, mode: int, pool: Pool) -> ObservedShares:
        """Return the observed share of each component in each row of a mode.

        `sums` has the column sums of each of the stacked factors.
        """
        if self.assignment:
            return self._shares_in_folds(stacked, sums, mode, pool)
        slots, classes, terms = self._plan(mode)
        table = np.ones((classes.size, sums.shape[1]))
        for term in terms:
            scale = -term.sign / reduce(np.multiply, (sums[other] for other in term.fixed))
            if term.lines is None:
                table += _sum_products(stacked, term.others, scale, term.places, 1, pool)
            else:
                pool.call(_add_products, stacked, term.others, scale, term.own_lines, table)
        return ObservedShares(slots, table)

    def _shares_in_folds(
        self, stacked: Floats, sums: Floats, mode: int, pool: Pool
    ) -> ObservedShares:
        slots, classes, terms = self._plan(mode)
        size, rank = self._assignment.size, sums.shape[1]
        others = [other for other in range(len(self.shape)) if other != mode]
        by_class = {other: self._by_class(stacked, sums, other, pool) for other in others}
        by_fold = _convolve(list(by_class.values()))
        table = np.zeros((classes.size, rank))
        for term in terms:
            n_rows = 1 if term.lines is None else term.lines.size
            scale = term.sign / sums[term.fixed].prod(axis=0)
            parts = _sum_products(stacked, term.others, scale, term.places, n_rows * size, pool)
            free = (by_class[other] for other in others if other not in term.fixed)
            parts = _convolve([parts.reshape(n_rows, size, rank), *free])
            if term.lines is None:
                by_fold -= parts[0]
            else:
                held = parts[np.arange(n_rows), (self._held - classes[term.lines]) % size]
                table[term.lines] -= parts.sum(axis=1) - held
        return ObservedShares(
            slots, table + (by_fold.sum(axis=0) - by_fold)[(self._held - classes) % size]
        )

    def penalised(
        self,
        shares: ObservedShares,
        penalties: Floats,
        stacked: Floats,
        sums: Floats,
        mode: int,
        pool: Pool,
    ) -> ObservedShares:
        """Add to the shares each component's unobserved mass, times its penalty in `penalties`.

        With folds, only the mass in the held-out fold is penalised.
        """
        with_penalised: Floats | float = 1.0
        if self._without_folds:
            lines = np.maximum(np.arange(len(shares.table)) - self._assignment.size + 1, 0)
            with_penalised = self._without_folds.shares(stacked, sums, mode, pool).table[lines]
        return ObservedShares(
            shares.slots, shares.table + penalties * (with_penalised - shares.table)
        )

    def observed_or_penalised(self, stacked: Floats, sums: Floats, pool: Pool) -> Floats | float:
        """The share of each component that is observed, or to which a penalty applies."""
        return self._without_folds.observed(stacked, sums, pool) if self._without_folds else 1.0

    def observed(self, stacked: Floats, sums: Floats, pool: Pool) -> Floats:
        """The observed share of each component."""
        mode = self.shape.index(min(self.shape))
        factor = stacked[self._starts[mode] : self._starts[mode + 1], : sums.shape[1]]
        return self.shares(stacked, sums, mode, pool).of(factor, sums[mode])

    def observed_shares(self, factors: Sequence[Floats], pool: Pool) -> Floats:
        """The observed share of each component, for factors whose columns sum to 1."""
        return self.observed(stack(factors), np.ones((len(factors), factors[0].shape[1])), pool)

    def observed_shares_by_row(self, factors: Sequence[Floats], mode: int, pool: Pool) -> Floats:
        """The shares of every row of a mode, for other factors whose columns sum to 1."""
        sums = np.ones((len(factors), factors[0].shape[1]))
        slots, table = self.shares(stack(factors), sums, mode, pool)
        return table[slots]

    def _by_class(self, stacked: Floats, sums: Floats, mode: int, pool: Pool) -> Floats:
        rows = np.arange(self._starts[mode], self._starts[mode + 1])[:, None]
        classes, size = self._assignment.classes[mode], self._assignment.size
        return _sum_products(stacked, rows, 1.0 / sums[mode], classes, size, pool)

    def _plan(self, mode: int) -> tuple[Ints, Ints, list[_Term]]:
        """The table has a line for each class, and then one for each row that a block names."""
        if mode not in self._plans:
            assignment, terms = self._assignment, []
            named = [b.coords[:, b.modes.index(mode)] for b in self.blocks if mode in b.modes]
            touched = np.unique(np.concatenate([np.zeros(0, np.int64), *named]))
            slots = np.array(assignment.classes[mode], np.int64)
            classes = np.append(np.arange(assignment.size), slots[touched])
            slots[touched] = assignment.size + np.arange(touched.size)
            for modes, coords, sign in self.blocks:
                fixed = [m for m in modes if m != mode]
                others = coords[:, [modes.index(m) for m in fixed]]
                places, lines = assignment.folds(others, fixed), None
                own_lines = places
                if mode in modes:
                    own_lines = slots[coords[:, modes.index(mode)]]
                    lines, rows = np.unique(own_lines, return_inverse=True)
                    places += rows * assignment.size
                others = np.ascontiguousarray(others + self._starts[fixed])
                terms.append(_Term(sign, others, places, fixed, lines, own_lines))
            self._plans[mode] = slots, classes, terms
        return self._plans[mode]


def _convolve(masses: Sequence[Floats]) -> Floats:
    """Combine independent parts' masses by class into the mass by the sum of their classes.

    Classes are the last axis but one.
    """

    def pair(left: Floats, right: Floats) -> Floats:
        steps = np.arange(len(right))
        turned = right[(steps[:, None] - steps) % len(right)]
        summed: Floats = np.einsum("...qr,kqr->...kr", left, turned)
        return summed

    return reduce(pair, masses)


def _sum_products(
    stacked: Floats, rows: Ints, scale: Floats, places: Ints, size: int, pool: Pool
) -> Floats:
    out = np.zeros((size, scale.size))
    pool.call(_add_products, stacked, rows, scale, places, out)
    return out


@kernel
def _add_products(stacked: Floats, rows: Ints, scale: Floats, places: Ints, out: Floats) -> None:
    """Add the product of each set of the stacked factors' `rows` to a line of `out`."""
    width, rank, count = stacked.shape[1], scale.size, rows.shape[1]
    entries, scales, sums = span(stacked), span(scale), span(out)
    for entry in range(len(rows)):
        first, line = entries + rows[entry, 0] * width, sums + places[entry] * rank
        if count == 1:  # Most blocks have two modes, and get loops of their own.
            for r in range(rank):
                line[r] += scales[r] * first[r]
        elif count == 2:
            second = entries + rows[entry, 1] * width
            for r in range(rank):
                line[r] += scales[r] * first[r] * second[r]
        else:
            for r in range(rank):
                product = scales[r]
                for k in range(count):
                    product *= entries[rows[entry, k] * width + r]
                line[r] += product
