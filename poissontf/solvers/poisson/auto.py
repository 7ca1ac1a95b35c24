"""The descent of `auto`."""

from __future__ import annotations

from poissontf.solvers.common.driver import Figures
from poissontf.solvers.poisson.iterate import Iterate
from poissontf.solvers.poisson.row import MU, NEWTON


class AutoDescent:
    def __init__(self, iterate: Iterate, tol: float) -> None:
        self.settle, self._iterate, self._sweeps = iterate.settle, iterate, 0
        self._settings = iterate.problem.measuring._replace(max_steps=1, tol=0.3 * tol)

    def sweep(self) -> Figures:
        self._sweeps += 1
        return self._iterate.sweep(self._settings._replace(solver=MU if self._sweeps <= 10 else NEWTON))
