"""The block methods: each factor in turn by the updates of CP, and the core after each."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence

import numpy as np

from poissontf._kernels.cores import times_all
from poissontf._kernels.kruskal import Array, gram
from poissontf._kernels.tensors import Dense, Sparse
from poissontf._solvers.common.driver import Figures
from poissontf._solvers.common.local import inner
from poissontf._solvers.common.state import Resumable
from poissontf._solvers.common.updates import Update
from poissontf._solvers.tucker.layout import Layout, Tucker, joined, with_unit_columns
from poissontf._solvers.tucker.squares import TuckerSquares, mixing

CoreUpdate = Callable[[Sequence[Array], Array, Array], Array]
"""Maps the factors' Gram matrices, the core's gradient and the core to a better core."""


class BlockDescent(Resumable):
    """A `Fitting`.

    A sweep starts further along the last one's change. Its first projection gives the objective
    there, so the trial costs nothing unless it fails.
    """

    _KEPT = ("point", "_before", "_value", "_reach", "misfit")

    def __init__(
        self,
        tensor: Dense | Sparse,
        start: Tucker,
        update: Update,
        core_update: CoreUpdate,
        nonnegative: bool,
    ) -> None:
        self._tensor, self._layout, self._nonnegative = tensor, Layout(start[1]), nonnegative
        self._update, self._core_update = update, core_update
        self.point, self._before = joined(*start), joined(*start)
        self._value, self._reach, self.misfit = math.inf, 0.5, 1.0

    def settle(self) -> Figures:
        local = TuckerSquares(self._tensor, self._layout, self.point)
        self.misfit = local.misfit
        return local.figures(self._nonnegative)

    def sweep(self) -> Figures:
        result = None
        if 1e4 * sys.float_info.epsilon * self._tensor.squared_norm < self._value < math.inf:
            trial = self.point + self._reach * (self.point - self._before)
            result = self._pass(np.maximum(trial, 0) if self._nonnegative else trial, self._value)
            self._reach = min(1.15 * self._reach, 1.0) if result else max(self._reach / 2, 0.1)
        model, value, gain, energy = result or self._pass(self.point, math.inf)  # type: ignore[misc]
        self._before, self.point = self.point, joined(*with_unit_columns(*model))
        self._value, self.misfit = value, min(1.0, math.sqrt(2 * value / energy))
        return Figures(value, math.sqrt(gain / (len(model[1]) * energy)))

    def _pass(self, point: Array, ceiling: float) -> tuple[Tucker, float, float, float] | None:
        """The model, its objective, the gradient's gain and the model's squared norm.

        None if the objective at `point` is above `ceiling`.
        """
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
        return (core, factors), value, max(gain, 0.0), energy
