"""Sets of cells that are stored as their description, and searches among rows of coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from poissontf import _kernels
from poissontf._arrays import Flags, Ints
from sparse_io import chunks

_BATCH = 1 << 20


class CellSet:
    """A union of blocks. A block lists coordinates in some modes, and spans all of the others.

    Attributes
    ----------
    blocks
        The blocks, less what an earlier one covers.
    slices
        For each mode, which labels lie in the set with all their cells.
    terms
        The blocks of two or more modes, and their overlaps with alternating signs, so that each
        cell counts once. They may overlap the slices, in which a model has no mass.
    """

    def __init__(self, shape: Sequence[int], blocks: Iterable[_kernels.Block] = ()) -> None:
        self.shape = tuple(shape)
        self.slices = [np.zeros(size, np.bool_) for size in shape]
        self.blocks: list[_kernels.Block] = []
        self.terms: list[_kernels.Block] = []
        by_modes: dict[tuple[int, ...], list[Ints]] = {}
        for modes, coords, _ in blocks:
            by_modes.setdefault(tuple(sorted(modes)), []).append(coords[:, np.argsort(modes)])
        for modes in sorted(by_modes, key=lambda modes: (len(modes), modes)):
            coords = np.unique(np.vstack(by_modes[modes]), axis=0).astype(np.int64)
            coords = coords[~self.covers(coords, modes)]
            if len(coords):
                self._add(_kernels.Block(modes, coords))

    def covers(self, coords: Ints, modes: Sequence[int] | None = None) -> Flags:
        """Which cells lie in the set; or, for coordinates in some `modes`, which fibres do."""
        modes = list(range(len(self.shape)) if modes is None else modes)
        is_inside = np.zeros(len(coords), np.bool_)
        for block in self.blocks:
            if set(block.modes) <= set(modes):
                columns = [modes.index(mode) for mode in block.modes]
                for rows in chunks(len(coords), max(_BATCH, len(block.coords))):
                    is_inside[rows] |= find_rows(coords[rows][:, columns], block.coords) >= 0
        return is_inside

    def mask(
        self, assignment: _kernels.FoldAssignment | None = None, fold: int = 0
    ) -> _kernels.Mask:
        """The cells outside the set, for a solver; with a `assignment`, less one of its folds."""
        return _kernels.Mask(self.shape, self.terms, assignment, fold)

    def _add(self, block: _kernels.Block) -> None:
        self.blocks.append(block)
        if len(block.modes) == 1:
            self.slices[block.modes[0]][block.coords[:, 0]] = True
            return
        overlaps = [intersect(term, block)._replace(sign=-term.sign) for term in self.terms]
        self.terms += [block, *(overlap for overlap in overlaps if len(overlap.coords))]


def intersect(left: _kernels.Block, right: _kernels.Block) -> _kernels.Block:
    """The cells that lie in both blocks."""
    first = pd.DataFrame(left.coords, columns=list(left.modes))
    second = pd.DataFrame(right.coords, columns=list(right.modes))
    common = sorted(set(left.modes) & set(right.modes))
    both = first.merge(second, on=common) if common else first.merge(second, how="cross")
    modes = sorted({*left.modes, *right.modes})
    return _kernels.Block(tuple(modes), both[modes].to_numpy(np.int64))


def find_rows(rows: Ints, table: Ints) -> Ints:
    """Where each row is among the distinct rows of `table`, or -1."""
    keys = _kernels.row_keys(np.vstack([rows, table]))
    return np.asarray(pd.Index(keys[len(rows) :]).get_indexer(pd.Index(keys[: len(rows)])))


def group_rows(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, sorted, and each row's position among them."""
    _, firsts, groups = np.unique(_kernels.row_keys(rows), return_index=True, return_inverse=True)
    return rows[firsts], groups
