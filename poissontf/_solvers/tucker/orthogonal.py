"""Higher-order orthogonal iteration (HOOI), after De Lathauwer, De Moor and Vandewalle."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import (
    Array,
    Dense,
    Formed,
    Pool,
    Projection,
    Sparse,
    column_lengths,
    core_shape,
    crossed,
    rescaled,
    times,
)
from poissontf._solvers.common import (
    Figures,
    Resumable,
    exact_spectrum,
    inner,
    of_gram,
    orthonormal,
)
from poissontf._solvers.tucker.layout import Layout, Tucker, joined
from poissontf._solvers.tucker.squares import TuckerSquares
from poissontf._solvers.tucker.truncation import completed

_EXACT_SIDE, _KRYLOV_BLOCKS = 256, 3


class OrthogonalDescent(Resumable):
    """A `Fitting`. If `is_final`, its sweeps only measure the factors that it was given."""

    _KEPT = ("point", "misfit")

    def __init__(
        self, tensor: Dense | Sparse, factors: Sequence[Array], is_final: bool = False
    ) -> None:
        self._tensor, self._layout, self._is_final = tensor, Layout(factors), is_final
        self.point, self.misfit = joined(np.zeros(core_shape(factors)), factors), 1.0
        self._settled: Figures | None = None

    def settle(self) -> Figures:
        if self._settled is None:
            core, factors = self._layout.split(self.point)
            if not core.any():  # A sweep would have found it on its way.
                core[...] = self._tensor.ttm(factors)
            local = TuckerSquares(self._tensor, self._layout, self.point)
            self._settled, self.misfit = local.figures(nonnegative=False), local.misfit
        return self._settled

    def sweep(self) -> Figures:
        if self._is_final:
            return self.settle()
        tensor, factors, gain = self._tensor, self._layout.split(self.point)[1], 0.0
        for projection in tensor.projections(factors, self._layout.modes):
            mode, old = projection.mode, factors[projection.mode]
            core = projection.core(old)
            pull, matrix = projection.against(core), crossed(core, core, mode)
            unit = 1 / np.maximum(matrix.diagonal(), 1e-200)
            gain += float(column_lengths(pull - old @ matrix) ** 2 @ unit)
            factors[mode] = _leading(projection, old, pull, tensor.pool)
        core = projection.core(factors[mode])
        energy = max(inner(core, core), 1e-200)
        value = max(tensor.squared_norm - energy, 0.0) / 2
        self.point, self._settled = joined(core, factors), None
        self.misfit = min(1.0, math.sqrt(2 * value / energy))
        return Figures(value, math.sqrt(gain / (len(factors) * energy)))


def _leading(projection: Projection, old: Array, pull: Array, pool: Pool) -> Array:
    """The projection's leading vectors; of a large one, the best in a Krylov space of the old."""
    (size, rank), mode = old.shape, projection.mode
    if isinstance(projection, Formed):
        array = projection.array
        if min(size, array.size // size) <= max(_EXACT_SIDE, _KRYLOV_BLOCKS * rank):
            basis = exact_spectrum(array, mode, rank, pool).vectors
            if size**2 <= array.size:  # A Gram matrix loses the digits of the weak directions.
                basis = orthonormal(projection.against(projection.core(basis)))
            return completed(basis, rank, old)
    space = orthonormal(np.hstack([old, pull]))
    if space.shape[1] < size:
        newest = space[:, rank:]
        further = projection.against(projection.core(newest))
        space = orthonormal(np.hstack([space, further]))
    core = projection.core(space)
    leading: Array = space @ of_gram(crossed(core, core, mode), rank).vectors
    return leading


def canonical(core: Array, factors: Sequence[Array]) -> Tucker:
    """The same model with orthonormal columns and orthogonal slices of the core, largest first.

    A column's largest entry is positive.
    """
    columns = list(factors)
    modes = Layout(factors).modes
    for mode in modes:
        columns[mode] = orthonormal(factors[mode])
        core = times(core, factors[mode].T @ columns[mode], mode)
    for mode in modes:
        rotation = of_gram(crossed(core, core, mode), core.shape[mode]).vectors
        core, columns[mode] = times(core, rotation, mode), columns[mode] @ rotation
    signs = [np.sign(a[np.abs(a).argmax(axis=0), range(a.shape[1])]) for a in columns]
    return rescaled(core, columns, signs)
