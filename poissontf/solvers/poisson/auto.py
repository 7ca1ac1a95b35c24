"""The descent of `auto`: multiplicative sweeps, then Newton sweeps with momentum."""

from __future__ import annotations

import math

from poissontf.solvers.common.driver import Figures
from poissontf.solvers.poisson.iterate import Iterate
from poissontf.solvers.poisson.row import MU, NEWTON, Settings
from poissontf.solvers.poisson.threads import Outcome

WARM_UP = 10
_ROW_TOL = 0.3  # Of the fit's tolerance: a row solved to just that would soon miss it again.
_MOST_MOMENTUM = 0.95
_ROUNDING = 1e-6
_FIRST,_GROW,_CG,_SHRINK=.5,1.1,1.03,1.5


class Momentum:
    """How far rows go on beyond their solutions: more while the objective falls, less if it rises.

    After Ang, Cohen, Gillis and Hien, "Accelerating block coordinate descent for nonnegative
    tensor factorization".
    """

    def __init__(self) -> None:
        self.share, self._next, self._ceiling = 0.0, _FIRST, _MOST_MOMENTUM

    def adapt(self, fell: bool) -> None:
        """Set `share` for the next sweep."""
        if fell:
            self.share = self._next
            self._next = min(self._ceiling, _GROW * self._next)
            self._ceiling = min(_MOST_MOMENTUM, _CG * self._ceiling)
        else:
            self.share, self._ceiling, self._next = 0.0, self._next, self._next / _SHRINK


class AutoDescent:
    """One step per row and sweep: solving a row exactly is wasted while the other modes move.

    A random start is first warmed up by multiplicative sweeps. They are cheap, and they set
    nothing to zero before the components have found their places.
    """

    def __init__(self, iterate: Iterate, tol: float, warm_up: int = 0) -> None:
        self.settle, self._iterate, self._warm_up = iterate.settle, iterate, WARM_UP
        self._settings = iterate.problem.measuring._replace(
            max_steps=1, tol=_ROW_TOL * tol, rough=True
        )
        self._momentum, self._objective, self._change = Momentum(), math.inf, 0.0
        self._noise = _ROUNDING * iterate.problem.total * iterate.problem.unit

    def sweep(self) -> Figures:
        if self._warm_up:
            self._warm_up -= 1
            return self._iterate.sweep(self._settings._replace(solver=MU))
        self._change = 0.0
        settings = self._settings._replace(solver=NEWTON, momentum=self._momentum.share)
        figures = self._iterate.sweep(settings, self._update)
        measured, self._objective = figures.objective - self._objective, figures.objective
        self._momentum.adapt((measured if abs(measured) > self._noise else self._change) <= 0.0)
        return figures

    def _update(self, mode: int, settings: Settings) -> Outcome:
        outcome = self._iterate.update(mode, settings)
        self._change += outcome.change
        return outcome
