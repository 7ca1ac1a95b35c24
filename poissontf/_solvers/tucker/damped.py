"""Levenberg-Marquardt on the core and all factors at once, in the trust region of CP."""

from __future__ import annotations

from functools import partial

from poissontf._kernels import Array, Dense, Sparse
from poissontf._solvers.common import Figures, State, TrustRegion
from poissontf._solvers.tucker.blocks import BlockDescent
from poissontf._solvers.tucker.layout import Layout, Tucker, joined, with_unit_columns
from poissontf._solvers.tucker.squares import TuckerSquares

_SWEEPS = 50


class DampedDescent(TrustRegion):
    """A `Fitting`. If there are `blocks`, their far cheaper sweeps come first."""

    _KEPT = (*TrustRegion._KEPT, "_left")

    def __init__(
        self, tensor: Dense | Sparse, start: Tucker, nonnegative: bool, blocks: BlockDescent | None
    ) -> None:
        self._layout, self._blocks = Layout(start[1]), blocks
        self._left = _SWEEPS if blocks else 0
        objective = partial(TuckerSquares, tensor, self._layout)
        super().__init__(objective, joined(*start), tensor.shape, nonnegative, tensor.pool)

    @property
    def misfit(self) -> float:
        return self._blocks.misfit if self._blocks and self._local is None else self.local.misfit

    def state(self) -> State:
        return super().state() | {"blocks": self._blocks and self._blocks.state()}

    def resume(self, state: State) -> None:
        super().resume(state)
        if self._blocks:
            self._blocks.resume(state["blocks"])

    def sweep(self) -> Figures:
        if not (self._blocks and self._left):
            return super().sweep()
        figures = self._blocks.sweep()
        self._left -= 1
        self.move(self._blocks.point.copy())
        return figures

    def _balanced(self, point: Array) -> Array:
        return joined(*with_unit_columns(*self._layout.split(point)))
