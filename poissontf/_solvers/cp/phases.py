"""A descent in phases: Gauss-Newton on a compressed tensor, block sweeps, and steps on all."""

from __future__ import annotations

import math
from collections.abc import Sequence

from poissontf._kernels import Array
from poissontf._solvers.common import (
    Metrics,
    ModelDescent,
    State,
    TrustRegion,
    als_update,
    hals_update,
    split,
)
from poissontf._solvers.cp.alternating import BlockDescent
from poissontf._solvers.cp.objective import LeastSquares
from poissontf._solvers.cp.plan import Plan
from poissontf._solvers.cp.starts import largest_cell_start, scaled_to_data

SWEEPS, CORE, FULL = "sweeps", "core", "whole"

_FIRST_DAMPING = 3.0  # Long first steps lead into minima in which two components cancel.
_SLOW = 0.01  # A phase ends when some sweeps lower the objective by no more than this share.


def auto(plan: Plan, point: Array, is_random: bool) -> ModelDescent:
    """The phases that suit the problem. A given start only needs the last."""
    return PhasedDescent(plan, phases_from_random(plan) if is_random else [FULL], point, is_random)


def lm(plan: Plan, point: Array, is_random: bool) -> ModelDescent:
    """Levenberg-Marquardt steps on all the data."""
    return PhasedDescent(plan, [FULL], point, is_random)


def dgn(plan: Plan, point: Array, is_random: bool) -> ModelDescent:
    """Damped Gauss-Newton steps, first on the compressed tensor if there is one."""
    phases = [FULL]
    if plan.can_compress:
        phases = [CORE, FULL] if plan.settings.refine else [CORE]
    return PhasedDescent(plan, phases, point, is_random)


def phases_from_random(plan: Plan) -> list[str]:
    """Choose the phases of a descent from a random start."""
    if plan.rank == 1:
        return [FULL]
    if plan.starts_compressed:
        return [CORE, FULL] if plan.gains_by_compression else [CORE, SWEEPS, FULL]
    # Sweeps save time but lead to worse minima, most of all with a rank above every size.
    skips_sweeps = plan.is_small or plan.rank > max(plan.tensor.shape)
    return [FULL] if skips_sweeps and not plan.nonnegative else [SWEEPS, FULL]


def _begin(plan: Plan, phase: str, point: Array, is_random: bool = False) -> ModelDescent:
    tensor, nonnegative = plan.tensor, plan.nonnegative
    if phase == SWEEPS:
        update = hals_update(True) if nonnegative else als_update
        return BlockDescent(tensor, point, update, nonnegative, "plain")
    if phase == CORE:
        point = plan.compressed.reduced(split(point, tensor.shape))
        tensor = plan.compressed.core
        if is_random:
            point = scaled_to_data(tensor, point)
            if not plan.gains_by_compression:
                point = largest_cell_start(tensor, point)
    objective = LeastSquares(tensor, plan.solves_exactly(tensor.shape))
    return TrustRegion(
        objective, point, tensor.shape, nonnegative, tensor.pool, damping=_FIRST_DAMPING
    )


class PhasedDescent:
    """A `ModelDescent`. If the last phase is the core's, the violation is that of the core."""

    def __init__(self, plan: Plan, phases: Sequence[str], point: Array, is_random: bool) -> None:
        self._is_random = is_random
        self._plan = plan
        self._later = list(phases)
        self._first = point
        self._phase: str | None = None
        self._own: ModelDescent = _begin(plan, FULL, point)  # It measures a fit that took no sweep.
        self._values: list[float] = []
        self._is_over, self.misfit = True, 1.0

    @property
    def point(self) -> Array:
        own = self._own.point
        return self._plan.compressed.expanded(own) if self._phase == CORE else own

    def state(self) -> State:
        kept = self._phase, tuple(self._later), tuple(self._values), self._is_over, self.misfit
        return {"phases": kept, "own": self._own.state()}

    def resume(self, state: State) -> None:
        phase, later, values, self._is_over, self.misfit = state["phases"]
        self._phase = phase
        self._later = list(later)
        self._values = list(values)
        self._own = _begin(self._plan, phase, self._first)
        self._own.resume(state["own"])

    def sweep(self) -> Metrics:
        if self._is_over and self._later:
            self._advance()
        metrics = self._own.sweep()
        self._values.append(metrics.objective)
        metrics = self._for_full_tensor(metrics)
        self._is_over = metrics.kkt <= self._plan.tolerance(self.misfit) or self._is_slow()
        return metrics

    def measure(self) -> Metrics:
        if self._phase != CORE or not self._later:
            return self._for_full_tensor(self._own.measure())
        full = _begin(self._plan, FULL, self.point)
        self.misfit = full.misfit
        return full.measure()

    def _advance(self) -> None:
        phase, *later = self._later
        self._own = _begin(self._plan, phase, self.point, self._is_random)
        self._phase, self._later, self._values = phase, later, []

    def _for_full_tensor(self, metrics: Metrics) -> Metrics:
        self.misfit = self._own.misfit
        if self._phase != CORE:
            return metrics
        core, _, lost = self._plan.compressed
        self.misfit = min(1.0, math.sqrt(self.misfit**2 + 2 * lost / core.squared_norm))
        return Metrics(metrics.objective + lost, metrics.kkt)

    def _is_slow(self) -> bool:
        values, window, gain = self._values, 10, _SLOW
        if self._phase == SWEEPS:
            if len(self._plan.tensor.shape) == 2:  # A matrix's minima are flat, which slows steps.
                return len(values) >= 500
            if len(values) >= min(5 * self._plan.step_cost**2, 30 * self._plan.step_cost, 150):
                return True
            window, gain = 3, _SLOW / self._plan.step_cost**2
        return len(values) > window and values[-1 - window] - values[-1] <= gain * values[-1]
