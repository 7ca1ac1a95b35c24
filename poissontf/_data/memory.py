"""The counts of a model's latest time bins, which it keeps for its forecasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Floats, Ints
from poissontf._data.cell_sets import group_rows
from sparse_io import chunks

MOST_CELLS = 1 << 21
_BATCH = 1 << 18


@dataclass(frozen=True, eq=False)
class Memory:
    """The nonzero cells of the bins from the position `first` on; at most `MOST_CELLS`.

    `coords` has a column for each mode outside the time axis, and then one for the position among
    the model's bins. Whole bins are dropped to stay within the bound, the oldest first.
    """

    coords: NDArray[np.int32]
    values: Floats
    first: int = 0

    @classmethod
    def of_cells(
        cls, coords: NDArray[Any], values: Floats, columns: Sequence[int], first: int = 0
    ) -> Self:
        """Keep the latest bins of some distinct cells. The last of `columns` has their bins."""
        bins = coords[:, columns[-1]]
        sizes = np.zeros(int(bins.max(initial=0)) + 1, np.int64)
        for batch in chunks(bins.size, _BATCH):
            sizes += np.bincount(bins[batch], minlength=sizes.size)
        first = max(first, cls.first_that_fits(sizes))
        is_kept = bins >= first
        kept = np.empty((np.count_nonzero(is_kept), len(columns)), np.int32)
        for position, column in enumerate(columns):
            kept[:, position] = coords[:, column][is_kept]
        return cls(kept, values[is_kept], first)

    @classmethod
    def empty(cls, n_columns: int, first: int) -> Self:
        """A memory that starts with the bin at the position `first`."""
        return cls(np.zeros((0, n_columns), np.int32), np.zeros(0), first)

    @staticmethod
    def first_that_fits(sizes: Ints) -> int:
        """The position of the earliest bin that is kept, given the number of cells in each."""
        return int(np.count_nonzero(np.cumsum(sizes[::-1]) > MOST_CELLS))

    @property
    def bins(self) -> NDArray[np.int32]:
        """Each cell's position among the model's bins."""
        return self.coords[:, -1]

    def with_cells(self, coords: Ints, values: Floats) -> Self:
        """Add the counts of some distinct cells, whose columns are as here."""
        is_late = self.bins >= coords[:, -1].min(initial=np.iinfo(np.int32).max)
        cells, groups = group_rows(np.vstack([self.coords[is_late], coords]))
        sums = np.bincount(groups, np.append(self.values[is_late], values), len(cells))
        return self.of_cells(
            np.vstack([self.coords[~is_late], cells]),
            np.append(self.values[~is_late], sums),
            range(coords.shape[1]),
            self.first,
        )
