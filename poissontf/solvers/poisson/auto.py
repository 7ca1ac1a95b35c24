"""The descent of `auto`: multiplicative sweeps, then Newton sweeps with momentum."""

from __future__ import annotations

import math

from poissontf.solvers.common.driver import Figures
from poissontf.solvers.poisson.iterate import Iterate
from poissontf.solvers.poisson.row import MU, NEWTON

WARM_UP = 10
_ROW_TOL = 0.3  # Of the fit's tolerance: a row solved to just that would soon miss it again.
_MOST_MOMENTUM = 0.95
_ROUNDING = 2e-9


class Momentum:
    """How far rows go on beyond their solutions: more while the objective falls, less if it rises.

    After Ang, Cohen, Gillis and Hien, "Accelerating block coordinate descent for nonnegative
    tensor factorization".
    """

    def __init__(self, total: float) -> None:
        self.share, self._next, self._ceiling = 0.0, 0.5, _MOST_MOMENTUM
        self._total, self._last = total, Figures(math.inf, math.inf)

    def adapt(self, figures: Figures) -> None:
        """Set `share` for the next sweep."""
        gain = self._last.objective - figures.objective
        if abs(gain) <= _ROUNDING * (abs(figures.objective) + self._total):
            gain = self._last.kkt - figures.kkt  # Near the optimum only this still tells.
        if gain >= 0.0:
            self.share = self._next
            self._next = min(self._ceiling, 1.1 * self._next)
            self._ceiling = min(_MOST_MOMENTUM, 1.03 * self._ceiling)
        else:
            self.share, self._ceiling, self._next = 0.0, self._next, self._next / 1.5
        self._last = figures


class AutoDescent:
    """One step per row and sweep: solving a row exactly is wasted while the other modes move.

    A random start is first warmed up by multiplicative sweeps. They are cheap, and they set
    nothing to zero before the components have found their places.
    """

    def __init__(self, iterate: Iterate, tol: float, warm_up: int = WARM_UP) -> None:
        self.settle, self._iterate, self._warm_up = iterate.settle, iterate, warm_up
        self._settings = iterate.problem.measuring._replace(
            max_steps=1, tol=_ROW_TOL * tol, rough=True
        )
        self._momentum = Momentum(iterate.problem.total * iterate.problem.unit)

    def sweep(self) -> Figures:
        if self._warm_up:
            self._warm_up -= 1
            return self._iterate.sweep(self._settings._replace(solver=MU))
        settings = self._settings._replace(solver=NEWTON, momentum=self._momentum.share)
        figures = self._iterate.sweep(settings)
        self._momentum.adapt(figures)
        return figures
