"""The published algorithms, as their papers give them: no warm-up and no extrapolation."""

from __future__ import annotations

from poissontf._solvers.common import Figures, Resumable
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.row import MU, NEVER, Settings
from poissontf._solvers.poisson.threads import Outcome

_INNER_STEPS = 10
_KAPPA = 0.01
_KAPPA_TOL = 1e-10


class RowDescent(Resumable):
    """PDN-R or PQN-R: each row of each mode in turn is solved to the tolerance."""

    _KEPT = ("_iterate",)

    def __init__(self, iterate: Iterate, solver: int, tol: float) -> None:
        self.settle, self._iterate = iterate.settle, iterate
        # Rows left just at the tolerance would miss it once the model is scaled to the total.
        self._settings = iterate.problem.measuring._replace(
            solver=solver, max_steps=_INNER_STEPS, tol=0.95 * tol
        )

    def sweep(self) -> Figures:
        return self._iterate.sweep(self._settings)


class MultiplicativeDescent(Resumable):
    """Algorithm 3 of Chi and Kolda, "On tensors, sparsity, and nonnegative factorizations"."""

    _KEPT = ("_iterate",)

    def __init__(self, iterate: Iterate, tol: float) -> None:
        self.settle, self._iterate = iterate.settle, iterate
        self._settings = iterate.problem.measuring._replace(
            solver=MU, max_steps=_INNER_STEPS, tol=tol
        )

    def sweep(self) -> Figures:
        return self._iterate.sweep(self._settings, self._update)

    def _update(self, mode: int, settings: Settings) -> Outcome:
        iterate = self._iterate
        before = iterate.save(mode)
        self._lift_inadmissible_zeros(mode)
        lifted = iterate.save(mode)
        try:
            outcome = iterate.update(mode, settings)
            # The algorithm stops all rows at the first step at which all meet the tolerance. Rows
            # are faster one at a time, so they take every step, and the rare overshoot is redone.
            needed = (~outcome.unsettled & (outcome.unsettled + 1)).bit_length() - 1
            if needed < _INNER_STEPS:
                iterate.restore(lifted)
                if needed:
                    iterate.update(mode, settings._replace(max_steps=needed, loss=NEVER))
                last = iterate.update(mode, settings._replace(max_steps=0))
                outcome = last._replace(violation=outcome.violation)
        except BaseException:
            iterate.restore(before)
            raise
        return outcome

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
