"""The data times all of a Tucker model's factors but one, as that mode's update uses it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._kernels.cores import crossed, times
from poissontf._kernels.kruskal import Array
from poissontf._kernels.pool import Pool
from poissontf._kernels.through_core import through_product
from poissontf._kernels.ttm import SparseChain
from poissontf._kernels.views import ModeView


class Formed(NamedTuple):
    """One that is held as an array."""

    array: Array
    mode: int

    def core(self, factor: Array) -> Array:
        """Contract the last mode too."""
        return times(self.array, factor, self.mode)

    def against(self, core: Array) -> Array:
        """The inner products of its slices with the core's."""
        return crossed(self.array, core, self.mode)


class Implied(NamedTuple):
    """One of sparse data that would be too large. It goes by way of the mode `tabled`."""

    views: Sequence[ModeView]
    factors: Sequence[Array]
    mode: int
    tabled: int
    pool: Pool

    def core(self, factor: Array) -> Array:
        factors = self._with(factor)
        table = SparseChain(self.views[self.tabled], factors, self.pool).contract()
        return times(table, factors[self.tabled], self.tabled)

    def against(self, core: Array) -> Array:
        factors = self._with(np.empty((len(self.factors[self.mode]), core.shape[self.mode])))
        return through_product(self.views[self.mode], core, factors, self.pool)

    def _with(self, factor: Array) -> list[Array]:
        return [factor if k == self.mode else own for k, own in enumerate(self.factors)]


Projection = Formed | Implied
