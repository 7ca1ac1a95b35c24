"""Sets of unobserved cells, kept as their description: slices, fibres, diagonals and cells."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._arrays import Ints
from poissontf._kernels import Block, Lattice, Mask, row_keys
from sparse_io import chunks

_BATCH = 1 << 20


class Gaps:
    """The union of some blocks.

    `slices` marks, mode by mode, the labels that are unobserved as a whole. A model has no mass
    there, so `terms`, the rest as a signed sum in which each cell counts once, may overlap them.
    """

    def __init__(self, shape: Sequence[int], blocks: Iterable[Block] = ()) -> None:
        self.shape, self.slices = tuple(shape), [np.zeros(size, np.bool_) for size in shape]
        self.blocks: list[Block] = []
        self.terms: list[Block] = []
        groups: dict[tuple[int, ...], list[Ints]] = {}
        for modes, coords, _ in blocks:
            groups.setdefault(tuple(sorted(modes)), []).append(coords[:, np.argsort(modes)])
        for modes in sorted(groups, key=lambda modes: (len(modes), modes)):
            coords = np.unique(np.vstack(groups[modes]), axis=0).astype(np.int64)
            if not len(coords := coords[~self.covers(coords, modes)]):
                continue
            self.blocks.append(block := Block(modes, coords))
            if len(modes) == 1:
                self.slices[modes[0]][coords[:, 0]] = True
            else:
                overlaps = (_overlap(term, block) for term in self.terms)
                self.terms += [block, *(each for each in overlaps if len(each.coords))]

    def covers(self, coords: Ints, modes: Sequence[int] | None = None) -> NDArray[np.bool_]:
        """Which cells lie in a block; or which fibres or slices, given by some `modes`."""
        modes = list(range(len(self.shape)) if modes is None else modes)
        is_inside = np.zeros(len(coords), np.bool_)
        for block in self.blocks:
            if set(block.modes) <= set(modes):
                columns = [modes.index(mode) for mode in block.modes]
                for rows in chunks(len(coords), max(_BATCH, len(block.coords))):
                    is_inside[rows] |= find_rows(coords[rows][:, columns], block.coords) >= 0
        return is_inside

    def mask(self, lattice: Lattice | None = None, held: int = 0) -> Mask:
        """The observed cells, less a fold."""
        return Mask(self.shape, self.terms, lattice, held)


def find_rows(rows: Ints, table: Ints) -> Ints:
    """Where each row is among the distinct rows of `table`, or -1."""
    keys = row_keys(np.vstack([rows, table]))
    return np.asarray(pd.Index(keys[len(rows) :]).get_indexer(pd.Index(keys[: len(rows)])))


def group_rows(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, sorted, and each row's place among them."""
    _, firsts, places = np.unique(row_keys(rows), return_index=True, return_inverse=True)
    return rows[firsts], places


def join(left: Block, right: Block) -> Block:
    """The cells that lie in both."""
    first, second = (pd.DataFrame(b.coords, columns=list(b.modes)) for b in (left, right))
    common = sorted(set(left.modes) & set(right.modes))
    both = first.merge(second, on=common) if common else first.merge(second, how="cross")
    modes = sorted({*left.modes, *right.modes})
    return Block(tuple(modes), both[modes].to_numpy(np.int64))


def _overlap(term: Block, block: Block) -> Block:
    return join(term, block)._replace(sign=-term.sign)
