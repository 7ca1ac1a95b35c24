"""The block methods: each factor in turn by the updates of CP, and the core after each."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from poissontf._kernels import Array, Dense, Sparse, gram, times_all
from poissontf._solvers.common import BlockSweeps, Figures, Pass, Update, inner
from poissontf._solvers.tucker.layout import Layout, Tucker, joined, with_unit_columns
from poissontf._solvers.tucker.squares import TuckerSquares, mixing

CoreUpdate = Callable[[Sequence[Array], Array, Array], Array]
"""Maps the factors' Gram matrices, the core's gradient and the core to a better core."""


class BlockDescent(BlockSweeps):
    """A `Fitting`."""

    _tensor: Dense | Sparse

    def __init__(
        self,
        tensor: Dense | Sparse,
        start: Tucker,
        update: Update,
        core_update: CoreUpdate,
        nonnegative: bool,
    ) -> None:
        super().__init__(tensor, joined(*start), nonnegative, extrapolates=True)
        self._layout, self._update, self._core_update = Layout(start[1]), update, core_update

    def settle(self) -> Figures:
        local = TuckerSquares(self._tensor, self._layout, self.point)
        self.misfit = local.misfit
        return local.figures(self._nonnegative)

    def _pass(self, point: Array, ceiling: float) -> Pass | None:
        tensor, modes, gain = self._tensor, self._layout.modes, 0.0
        core, factors = self._layout.split(point)
        grams = list(map(gram, factors))
        for projection in tensor.projections(factors, modes):
            mode, old = projection.mode, factors[projection.mode]
            matrix, target = mixing(core, grams, mode), projection.against(core)
            gradient = old @ matrix - target
            if (
                mode == modes[0]
                and tensor.squared_norm + inner(gradient - target, old) > 2 * ceiling
            ):
                return None
            move = gradient / np.maximum(matrix.diagonal(), 1e-200)
            gain += inner(gradient, np.minimum(move, old) if self._nonnegative else move)
            new = self._update(matrix, gradient, old)
            # A column of zeros would take its slice of the core with it.
            factors[mode] = new = np.where(new.any(axis=0), new, 1e-9 * old)
            grams[mode], target = gram(new), projection.core(new)
            core = self._core_update(grams, times_all(core, grams) - target, core)
        energy = max(inner(core, times_all(core, grams)), 1e-200)
        value = max((tensor.squared_norm + energy) / 2 - inner(core, target), 0.0)
        return Pass(joined(*with_unit_columns(core, factors)), value, energy, max(gain, 0.0))
