"""The descent of `auto`: multiplicative sweeps, then Newton sweeps with momentum."""

from __future__ import annotations

import math

from poissontf._solvers.common import Figures, Resumable, State
from poissontf._solvers.poisson.floods import release, without_floods
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.momentum import Momentum
from poissontf._solvers.poisson.relaxation import Relaxation
from poissontf._solvers.poisson.row import MU, NEWTON, Settings
from poissontf._solvers.poisson.threads import Outcome

_WARM_UP = 4  # A longer one saves little time, and leads to worse minima.
_CAPPED_WARM_UP = 8  # The components must be apart before a flood is handed to one of them.
_NEAR = 1e-3  # The violation from which over-relaxation mostly beats momentum.
_TURN = 120  # Sweeps in which either must halve the violation, or give way to the other.
_LARGE_CHANGE = 1e-3  # Per event. Below this the rows' forecasts beat a difference of objectives.

# The limits of single precision, beyond which a descent goes on in doubles.
_ROUGH_KKT = 2e-5  # Rounding noise reaches up to half of this.
_ROUGH_SMALLEST, _ROUGH_LARGEST = 1e-15, 1e7  # Values, in the problem's unit.
_ROUGH_PATIENCE = 30  # Sweeps without headway.
_ROUGH_SURPRISES = 3  # Exact violations above the tolerance, after estimates below it.
_HEADWAY = 1e-8  # Per event.


class AutoDescent(Resumable):
    """One step per row and sweep: solving a row exactly is wasted while the other modes move.

    The first `warm_up` sweeps are multiplicative. They are cheap, and they set nothing to zero
    before the components have found their places.
    """

    _KEPT = (
        *("_iterate", "_warm_up", "_rough", "_momentum", "_objective", "_least_kkt", "_idle"),
        *("_surprises", "_is_near", "_turn_kkt", "_turn_left"),
    )

    def __init__(self, iterate: Iterate, tol: float, warm_up: int = 0) -> None:
        problem = iterate.problem
        self._iterate, self._warm_up, self._tol = iterate, warm_up, tol
        self._settings = problem.stepping(tol)
        smallest = problem.measuring.smallest
        self._rough = smallest >= _ROUGH_SMALLEST and problem.largest <= _ROUGH_LARGEST
        self._momentum: Momentum | Relaxation = Momentum()
        self._objective, self._change = math.inf, 0.0
        self._least_kkt, self._idle, self._surprises = math.inf, 0, 0
        self._is_near, self._turn_kkt, self._turn_left = False, math.inf, _TURN

    def state(self) -> State:
        return {**super().state(), "relax": self._settings.relax}

    def resume(self, state: State) -> None:
        self._relax(state["relax"])
        super().resume(state)

    def settle(self) -> Figures:
        figures = self._iterate.settle()
        self._surprises += not figures.kkt <= self._tol
        self._rough &= self._surprises < _ROUGH_SURPRISES
        return figures

    def sweep(self) -> Figures:
        solver = MU if self._warm_up else NEWTON
        settings = self._settings._replace(
            solver=solver, momentum=self._momentum.share, rough=self._rough
        )
        self._change = 0.0
        figures = self._iterate.sweep(settings, self._update)
        if self._rough and not math.isfinite(sum(figures)):  # A rate is too small for singles.
            self._rough = False
            return self.sweep()
        if self._warm_up:
            self._warm_up -= 1
        else:
            self._steer(figures)
        return figures

    def _update(self, mode: int, settings: Settings) -> Outcome:
        outcome = self._iterate.update(mode, settings)
        self._change += outcome.change
        return outcome

    def _steer(self, figures: Figures) -> None:
        problem = self._iterate.problem
        measured = (figures.objective - self._objective) / problem.unit
        large = abs(measured) > _LARGE_CHANGE * problem.total
        self._momentum.adapt(measured if large else self._change)
        self._objective = figures.objective
        self._choose_momentum(figures.kkt)
        headway = figures.kkt < self._least_kkt or self._change < -_HEADWAY * problem.total
        self._least_kkt = min(self._least_kkt, figures.kkt)
        self._idle = 0 if headway else self._idle + 1
        self._rough &= figures.kkt > _ROUGH_KKT and self._idle < _ROUGH_PATIENCE

    def _choose_momentum(self, kkt: float) -> None:
        """Over-relaxation suits a bowl and momentum a long valley: near the end they take turns."""
        self._turn_left -= 1
        if kkt < 0.5 * self._turn_kkt:
            self._turn_kkt, self._turn_left = kkt, _TURN
        if self._turn_left <= 0 if self._is_near else kkt < _NEAR:
            self._relax(not self._settings.relax)
            self._is_near, self._turn_kkt, self._turn_left = True, kkt, _TURN

    def _relax(self, relax: bool) -> None:
        self._momentum = Relaxation() if relax else Momentum()
        self._settings = self._settings._replace(relax=relax)


class ColdDescent(Resumable):
    """An `AutoDescent` from a start that knows nothing of the data: it warms up, floods capped."""

    _KEPT = ("_left", "_descent")

    def __init__(self, iterate: Iterate, tol: float) -> None:
        self._iterate, self._tol, self._left = iterate, tol, _CAPPED_WARM_UP
        capped = without_floods(iterate.problem, iterate.rank)
        self._capped = None if capped is iterate.problem else Iterate(capped, *iterate.model())
        warm_up = _CAPPED_WARM_UP if self._capped else _WARM_UP
        self._descent = AutoDescent(self._capped or iterate, tol, warm_up)

    def state(self) -> State:
        return {**super().state(), "is_capped": self._capped is not None}

    def resume(self, state: State) -> None:
        if not state["is_capped"]:
            self._release()
        super().resume(state)

    def sweep(self) -> Figures:
        figures = self._descent.sweep()
        self._left -= 1
        if self._left == 0:
            self._release()
        return figures

    def settle(self) -> Figures:
        self._release()
        return self._descent.settle()

    def _release(self) -> None:
        if self._capped is not None:
            iterate = self._iterate
            iterate.assign(release(self._capped.model(), self._capped.problem, iterate.problem))
            self._capped, self._descent = None, AutoDescent(iterate, self._tol, _WARM_UP)
