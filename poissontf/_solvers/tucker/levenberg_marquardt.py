"""Levenberg-Marquardt on the core and all factors at once, in the trust region of CP.

This is section 4.5 of Phan's thesis. For a nonnegative model of up to 1,000 unknowns, `auto` turns
to it after 50 sweeps of HALS.
"""

from __future__ import annotations

from functools import partial

from poissontf._kernels import Array, Dense, Sparse
from poissontf._solvers.common import Metrics, ModelDescent, State, TrustRegion
from poissontf._solvers.tucker.alternating import BlockDescent, hals
from poissontf._solvers.tucker.layout import Layout, Tucker, to_point, with_unit_columns
from poissontf._solvers.tucker.objective import TuckerQuadratic

_SWEEPS = 50
_FEW_UNKNOWNS = 1000


def lm(tensor: Dense | Sparse, start: Tucker, nonnegative: bool) -> ModelDescent:
    """Levenberg-Marquardt steps from the start."""
    return LevenbergMarquardtDescent(tensor, start, nonnegative, None)


def auto(tensor: Dense | Sparse, start: Tucker, nonnegative: bool) -> ModelDescent:
    """HALS; for a small model, followed by Levenberg-Marquardt steps."""
    blocks = hals(tensor, start, nonnegative)
    if Layout(start[1]).size <= _FEW_UNKNOWNS:
        return LevenbergMarquardtDescent(tensor, start, nonnegative, blocks)
    return blocks


class LevenbergMarquardtDescent(TrustRegion):
    """A `ModelDescent`. If there are `blocks`, their far cheaper sweeps come first."""

    _STATE = (*TrustRegion._STATE, "_left")

    def __init__(
        self, tensor: Dense | Sparse, start: Tucker, nonnegative: bool, blocks: BlockDescent | None
    ) -> None:
        self._layout, self._blocks = Layout(start[1]), blocks
        self._left = _SWEEPS if blocks else 0
        objective = partial(TuckerQuadratic, tensor, self._layout)
        super().__init__(objective, to_point(*start), tensor.shape, nonnegative, tensor.pool)

    @property
    def misfit(self) -> float:
        return self._blocks.misfit if self._blocks and self._local is None else self.local.misfit

    def state(self) -> State:
        return super().state() | {"blocks": self._blocks and self._blocks.state()}

    def resume(self, state: State) -> None:
        super().resume(state)
        if self._blocks:
            self._blocks.resume(state["blocks"])

    def sweep(self) -> Metrics:
        if not (self._blocks and self._left):
            return super().sweep()
        metrics = self._blocks.sweep()
        self._left -= 1
        self.move(self._blocks.point.copy())
        return metrics

    def _balanced(self, point: Array) -> Array:
        return to_point(*with_unit_columns(*self._layout.split(point)))
