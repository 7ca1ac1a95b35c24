"""PDN and PQN: the paper's baselines, which treat a mode's whole factor as one vector.

All rows share one step length and one damping parameter or L-BFGS memory, and none stops before
the others. With `by_row`, each row has its own instead, and nothing else changes but PQN's margin.
That is PDN-R or PQN-R at the baselines' cost per nonzero: the control for the comparison.

They have the library's constants, first step and fallback after a failed line search. Their kernels
are slower for each nonzero, so the tables also count steps and *passes*. A pass visits every
nonzero once, for a gradient, a Hessian or a trial point.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from benchmarks.paper.subproblem import Flags, Subproblem, violations
from benchmarks.truth import Floats

FIRST_DAMPING = 1e-5
_DAMPING_FACTOR = 3.5
_LEAST_DAMPING = 1e-13  # Of a Hessian's trace. Less is lost in rounding.
_ARMIJO = 1e-4
_SHRINK = 0.5
_MAX_BACKTRACKS = 10
_PAIRS = 3


class Projected(ABC):
    """Two-metric projected descent (section 3.1), from a `B` that gives every event a rate.

    Attributes
    ----------
    searches, failures
        The line searches made, and those that found no step, after which `_safe_step` is taken.
        With `by_row`, each row's search counts.
    """

    def __init__(self, problem: Subproblem, B: Floats, by_row: bool, margin: float) -> None:
        self._problem, self._by_row, self._margin = problem, by_row, margin
        self.B = np.array(B, order="C")
        self.gradient = problem.gradient(self.B, np.ones(len(B), bool))
        self.searches = self.failures = 0

    def violation(self) -> float:
        return float(violations(self.B, self.gradient).max())

    def step(self, tol: float) -> bool:
        """Take one step, or return False if all rows meet the tolerance."""
        B, gradient = self.B, self.gradient
        rows = self._pooled(violations(B, gradient) > tol) > 0
        if not rows.any():
            return False
        distance = np.sqrt(self._pooled((np.minimum(B, gradient) ** 2).sum(axis=1)))
        free = (np.minimum(distance, self._margin)[:, None] < B) | (gradient <= 0.0)
        direction = np.where(free, self._direction(free, rows), -gradient)
        self.B, change, failed = self._search(direction, rows)
        self.B[failed] = _safe_step(B[failed], gradient[failed], self._problem.smallest)
        self.gradient = np.where(rows[:, None], self._problem.gradient(self.B, rows), gradient)
        self._learn(self.B - B, gradient, free, change, rows)
        self.searches += int(rows.sum() if self._by_row else 1)
        self.failures += int(failed.sum() if self._by_row else failed.any())
        return True

    def _search(self, direction: Floats, rows: Flags) -> tuple[Floats, Floats, Flags]:
        """Equation 3.8. Returns the new point, the objective's change and the rows that failed."""
        found, gained, pending = self.B.copy(), np.zeros(len(rows)), rows.copy()
        for backtracks in range(_MAX_BACKTRACKS + 1):
            trial = np.maximum(self.B + _SHRINK**backtracks * direction, 0.0)
            slope = self._dot(self.gradient, trial - self.B)
            downhill = pending & (slope < 0.0)  # Clipping at zero can turn a direction uphill.
            change = self._pooled(self._problem.changes(self.B, trial, downhill))
            accepted = downhill & (change <= _ARMIJO * slope)
            found[accepted], gained[accepted] = trial[accepted], change[accepted]
            pending &= ~accepted
            if not pending.any():
                break
        return found, gained, pending

    def _pooled(self, by_row: Floats | Flags) -> Floats:
        """For each row, the sum over the rows that it moves with: itself, or all."""
        return by_row.astype(float) if self._by_row else np.full(len(by_row), float(by_row.sum()))

    def _dot(self, left: Floats, right: Floats) -> Floats:
        return self._pooled(np.einsum("ir,ir->i", left, right))

    @abstractmethod
    def _direction(self, free: Flags, rows: Flags) -> Floats:
        """The direction of the free variables in these rows."""

    @abstractmethod
    def _learn(
        self, step: Floats, old_gradient: Floats, free: Flags, change: Floats, rows: Flags
    ) -> None:
        """Update the model of the curvature. `change` is 0 where the search failed."""


def _safe_step(B: Floats, gradient: Floats, smallest: float) -> Floats:
    """The multiplicative step, which the paper gives PDN when its line search fails.

    That cannot move a variable off zero. So, as in the library, a row whose worst violation is in
    a variable near zero raises that one instead, as far as is sure to descend.
    """
    phi, rows = 1.0 - gradient, np.arange(len(B))
    best = rows, phi.argmax(axis=1)
    is_stuck = (-gradient[best] >= violations(B, gradient)) & (B[best] * phi[best] < smallest)
    moved = np.where(is_stuck[:, None], B, B * phi)
    moved[best] += is_stuck * smallest * (1.0 - 1.0 / np.maximum(phi[best], 1.0))
    return moved


class Newton(Projected):
    """PDN. The block's Hessian is block diagonal, so its system is solved a row at a time."""

    def __init__(
        self, problem: Subproblem, B: Floats, by_row: bool = False, damping: float = FIRST_DAMPING
    ) -> None:
        super().__init__(problem, B, by_row, margin=1e-3)
        self._damping = np.full(len(B), damping)

    def _direction(self, free: Flags, rows: Flags) -> Floats:
        self._hessians = self._problem.hessians(free, rows)
        damped, direction = self._hessians[rows], np.zeros(free.shape)
        diagonals = np.einsum("irr->ir", damped)
        least = _LEAST_DAMPING * diagonals.sum(axis=1)
        diagonals += np.where(free[rows], np.maximum(self._damping[rows], least)[:, None], 1.0)
        direction[rows] = -np.linalg.solve(damped, (self.gradient * free)[rows, :, None])[..., 0]
        return direction

    def _learn(
        self, step: Floats, old_gradient: Floats, free: Flags, change: Floats, rows: Flags
    ) -> None:
        """Equation 3.7, with the ratio taken over the accepted step, as the library takes it."""
        curvature = (self._hessians @ step[..., None])[..., 0]
        predicted = self._dot(step * free, old_gradient + 0.5 * curvature)
        ratio = np.divide(change, predicted, out=np.zeros(len(rows)), where=predicted < 0.0)
        self._damping[rows & (ratio < 0.25)] *= _DAMPING_FACTOR
        self._damping[rows & (ratio > 0.75)] /= _DAMPING_FACTOR


class QuasiNewton(Projected):
    """PQN: the method of Kim, Sra and Dhillon, with the line search of equation 3.8."""

    def __init__(self, problem: Subproblem, B: Floats, by_row: bool = False) -> None:
        super().__init__(problem, B, by_row, margin=1e-8 if by_row else 0.0)
        # Newest first. A pair that is still missing is zero, and has no effect.
        self._shifts, self._gradient_changes = np.zeros((2, _PAIRS, *B.shape))
        self._inverse_curvatures = np.zeros((_PAIRS, len(B)))
        # The first step is scaled as in the library: by the events per positive variable.
        events = self._dot(self.B, 1.0 - self.gradient)
        positive = self._pooled((B > 0.0).sum(axis=1))
        self._scale = np.divide(events, positive, out=np.ones(len(B)), where=events > 0.0)

    def _direction(self, free: Flags, rows: Flags) -> Floats:
        product, alphas = -self.gradient * free, []
        pairs = list(
            zip(self._shifts, self._gradient_changes, self._inverse_curvatures, strict=True)
        )
        for shift, turn, inverse in pairs:
            alphas.append(inverse * self._dot(shift, product))
            product -= alphas[-1][:, None] * turn
        product *= self._scale[:, None]
        for shift, turn, inverse in reversed(pairs):
            product += (alphas.pop() - inverse * self._dot(turn, product))[:, None] * shift
        return product

    def _learn(
        self, step: Floats, old_gradient: Floats, free: Flags, change: Floats, rows: Flags
    ) -> None:
        turn = self.gradient - old_gradient
        curvature = self._dot(step, turn)
        kept = curvature > 0.0
        for memory, newest in (
            (self._shifts, step[kept]),
            (self._gradient_changes, turn[kept]),
            (self._inverse_curvatures, 1.0 / curvature[kept]),
        ):
            memory[1:, kept] = memory[:-1, kept]
            memory[0, kept] = newest
        self._scale[kept] = curvature[kept] / self._dot(turn, turn)[kept]
