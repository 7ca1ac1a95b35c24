"""The descent of `auto`: multiplicative sweeps, then Newton sweeps with momentum."""

from __future__ import annotations

import math

from poissontf._solvers.common import Metrics, Resumable, State
from poissontf._solvers.poisson.extrapolation import Momentum, Relaxation
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.problem import restore_outliers, with_outliers_capped
from poissontf._solvers.poisson.row import MU, NEWTON

_WARM_UP = 4  # A longer one saves little time, and leads to worse minima.
_CAPPED_WARM_UP = 8  # The components must be apart before an outlier is handed to one of them.
_NEAR_OPTIMUM = 1e-3  # The violation from which over-relaxation mostly beats momentum.
_TURN = 120  # Sweeps in which either must halve the violation, or give way to the other.
_LARGE_CHANGE = 1e-3  # Per event. Below this the rows' predictions beat a difference of objectives.

# Once a sweep changes the objective by less than this, per event, so many of the next sweeps leave
# out the rows that needed no step.
_SMALL_CHANGE, _SKIPS = 1e-4, 3

# The limits of single precision, beyond which a descent goes on in doubles.
_SINGLE_KKT = 2e-5  # Rounding noise reaches up to half of this.
_SINGLE_SMALLEST, _SINGLE_LARGEST = 1e-15, 1e7  # Values, in the problem's unit.
_SINGLE_CHANGE = 1e-7  # Per event. A smaller difference of objectives drowns in rounding.
_SINGLE_PATIENCE = 30  # Sweeps without progress.
_SINGLE_FAILED_CHECKS = 3  # Exact violations above the tolerance, after estimates below it.
_LEAST_GAIN = 1e-8  # Per event.


class AutoDescent(Resumable):
    """One step per row and sweep: solving a row exactly is wasted while the other modes move.

    The first `warm_up` sweeps are multiplicative. They are cheap, and they set nothing to zero
    before the components have found their places.
    """

    _STATE = (
        *("_iterate", "_warm_up", "_rough", "_momentum", "_objective", "_least_kkt", "_idle"),
        *("_surprises", "_is_near", "_turn_kkt", "_turn_left", "_skips_left"),
    )

    def __init__(self, iterate: Iterate, tol: float, warm_up: int = 0) -> None:
        problem = iterate.problem
        self._iterate, self._warm_up, self._tol = iterate, warm_up, tol
        self._settings = problem.one_step_settings(tol)
        smallest = problem.settings.smallest
        # Whether the sums over the nonzeros are still taken in single precision.
        self._rough = smallest >= _SINGLE_SMALLEST and problem.largest <= _SINGLE_LARGEST
        self._momentum: Momentum | Relaxation = Momentum()
        self._objective = math.inf
        self._skips_left = 0  # Sweeps that may leave out the settled rows, before one visits all.
        self._least_kkt = math.inf
        self._idle = 0  # Sweeps in a row without progress.
        self._surprises = 0  # Convergence checks that failed.
        self._is_near = False  # Whether momentum and over-relaxation have begun to take turns.
        self._turn_kkt, self._turn_left = math.inf, _TURN

    def state(self) -> State:
        return {**super().state(), "relax": self._settings.relax}

    def resume(self, state: State) -> None:
        self._relax(state["relax"])
        super().resume(state)

    def measure(self) -> Metrics:
        metrics = self._iterate.measure()
        if not metrics.kkt <= self._tol:
            self._surprises += 1
        self._skips_left = 0
        if self._surprises >= _SINGLE_FAILED_CHECKS:
            self._rough = False
        return metrics

    def sweep(self) -> Metrics:
        iterate, skips = self._iterate, self._skips_left > 0
        settings = self._settings._replace(
            solver=MU if self._warm_up else NEWTON,
            momentum=self._momentum.share,
            skips_settled=skips,
            single_precision=self._rough,
        )
        metrics = iterate.sweep(settings)
        if skips:
            change = iterate.predicted_change * iterate.problem.unit
            metrics = metrics._replace(objective=self._objective + change)
        if self._rough and not math.isfinite(sum(metrics)):  # A rate is too small for singles.
            self._rough, self._skips_left = False, 0
            return self.sweep()
        if self._warm_up:
            self._warm_up -= 1
            return metrics
        self._adapt(metrics)
        if skips and metrics.kkt <= self._tol:  # Only all rows can tell.
            self._skips_left = 0
            return self.sweep()
        return metrics

    def _adapt(self, metrics: Metrics) -> None:
        """Choose the next sweep's extrapolation, precision and rows."""
        problem, predicted = self._iterate.problem, self._iterate.predicted_change
        measured = (metrics.objective - self._objective) / problem.unit
        large = abs(measured) > _LARGE_CHANGE * problem.total
        if problem.penalties:  # Their steps predict no change, so it must be measurable.
            large = True
            self._rough &= abs(measured) > _SINGLE_CHANGE * problem.total
        self._momentum.adapt(measured if large else predicted)
        self._objective = metrics.objective
        self._choose_momentum(metrics.kkt)
        if not self._skips_left:  # The violation is that of all rows.
            is_gain = predicted < -_LEAST_GAIN * problem.total
            self._idle = 0 if is_gain or metrics.kkt < self._least_kkt else self._idle + 1
            self._least_kkt = min(self._least_kkt, metrics.kkt)
            self._rough &= metrics.kkt > _SINGLE_KKT and self._idle < _SINGLE_PATIENCE
        is_quiet = not large and abs(predicted) < _SMALL_CHANGE * problem.total
        self._skips_left = (self._skips_left - 1) % (_SKIPS + 1) if is_quiet else 0

    def _choose_momentum(self, kkt: float) -> None:
        """Over-relaxation suits a bowl and momentum a long valley: near the end they take turns."""
        self._turn_left -= 1
        if kkt < 0.5 * self._turn_kkt:
            self._turn_kkt, self._turn_left = kkt, _TURN
        should_switch = self._turn_left <= 0 if self._is_near else kkt < _NEAR_OPTIMUM
        if should_switch:
            self._relax(not self._settings.relax)
            self._is_near, self._turn_kkt, self._turn_left = True, kkt, _TURN

    def _relax(self, relax: bool) -> None:
        self._momentum = Relaxation() if relax else Momentum()
        self._settings = self._settings._replace(relax=relax)


class ColdStartDescent(Resumable):
    """An `AutoDescent` from a start that knows nothing of the data.

    It warms up first, with any outliers capped.
    """

    _STATE = ("_left", "_descent")

    def __init__(self, iterate: Iterate, tol: float) -> None:
        self._iterate, self._tol, self._left = iterate, tol, _CAPPED_WARM_UP
        capped = with_outliers_capped(iterate.problem, iterate.rank)
        self._capped = None if capped is iterate.problem else Iterate(capped, *iterate.model())
        warm_up = _CAPPED_WARM_UP if self._capped else _WARM_UP
        self._descent = AutoDescent(self._capped or iterate, tol, warm_up)

    def state(self) -> State:
        return {**super().state(), "is_capped": self._capped is not None}

    def resume(self, state: State) -> None:
        if not state["is_capped"]:
            self._uncap()
        super().resume(state)

    def sweep(self) -> Metrics:
        metrics = self._descent.sweep()
        self._left -= 1
        if self._left == 0:
            self._uncap()
        return metrics

    def measure(self) -> Metrics:
        self._uncap()
        return self._descent.measure()

    def _uncap(self) -> None:
        if self._capped is not None:
            iterate = self._iterate
            iterate.assign(
                restore_outliers(self._capped.model(), self._capped.problem, iterate.problem)
            )
            self._capped = None
            self._descent = AutoDescent(iterate, self._tol, _WARM_UP)
