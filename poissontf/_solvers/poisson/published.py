"""The published algorithms, as their papers give them: no warm-up and no extrapolation."""

from __future__ import annotations

from poissontf._solvers.common import Metrics, Resumable
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.methods import ROW_STEPS
from poissontf._solvers.poisson.mode_solver import ModeResult
from poissontf._solvers.poisson.row import FIRST_ROW_STEP, MU, NEVER, Settings

_INNER_STEPS = 10
_KAPPA = 0.01
_KAPPA_TOL = 1e-10


def solver_number(method: str) -> int:
    """Return the number by which the kernel knows one of `ROW_STEPS`."""
    return FIRST_ROW_STEP + ROW_STEPS.index(method)


class RowDescent(Resumable):
    """Solves each row of each mode in turn to the tolerance, by a step such as PDN-R or PQN-R."""

    _STATE = ("_iterate",)

    def __init__(self, iterate: Iterate, solver: int, tol: float) -> None:
        self.measure, self._iterate = iterate.measure, iterate
        # Rows left just at the tolerance would miss it once the model is scaled to the total.
        self._settings = iterate.problem.settings._replace(
            solver=solver, max_steps=_INNER_STEPS, tol=0.95 * tol
        )

    def sweep(self) -> Metrics:
        return self._iterate.sweep(self._settings)


class MultiplicativeDescent(Resumable):
    """Algorithm 3 of Chi and Kolda, "On tensors, sparsity, and nonnegative factorizations"."""

    _STATE = ("_iterate",)

    def __init__(self, iterate: Iterate, tol: float) -> None:
        self.measure, self._iterate = iterate.measure, iterate
        self._settings = iterate.problem.settings._replace(
            solver=MU, max_steps=_INNER_STEPS, tol=tol
        )

    def sweep(self) -> Metrics:
        return self._iterate.sweep(self._settings, self._update)

    def _update(self, mode: int, settings: Settings) -> ModeResult:
        iterate = self._iterate
        if mode in iterate.problem.penalties:
            return iterate.update(mode, settings)
        before = iterate.save(mode)
        self._lift_inadmissible_zeros(mode)
        lifted = iterate.save(mode)
        try:
            result = iterate.update(mode, settings)
            # The algorithm stops all rows at the first step at which all meet the tolerance. Rows
            # are faster one at a time, so they take every step, and the rare overshoot is redone.
            # That step is the lowest bit that is not set.
            needed = (~result.unconverged & (result.unconverged + 1)).bit_length() - 1
            if needed < _INNER_STEPS:
                iterate.restore(lifted)
                if needed:
                    iterate.update(mode, settings._replace(max_steps=needed, loss=NEVER))
                last = iterate.update(mode, settings._replace(max_steps=0))
                result = last._replace(violation=result.violation)
        except BaseException:
            iterate.restore(before)
            raise
        return result

    def _lift_inadmissible_zeros(self, mode: int) -> None:
        """Move entries off zero where the gradient asks for it, as no multiplication can."""
        iterate = self._iterate
        factor, sums = iterate.factors[mode], iterate.column_sums[mode]
        phi = iterate.stacks.carried[iterate.rows[mode], : iterate.rank]
        stuck = (phi > 1.0) & (factor < _KAPPA_TOL * sums)
        if stuck.any():
            factor += stuck * (_KAPPA * sums)
        revived = (iterate.weights == 0.0) & (phi > 1.0).any(axis=0)
        iterate.weights = iterate.weights + _KAPPA * revived
