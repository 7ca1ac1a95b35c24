"""A Poisson model on its way to the optimum, and where it starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats
from poissontf._kernels import (
    Mask,
    ObservedShares,
    OutOfTimeError,
    aligned_zeros,
    offsets,
    stack,
)
from poissontf._solvers.common import Metrics, Resumable, State
from poissontf._solvers.poisson.mode_solver import ModeResult, ModeUpdate
from poissontf._solvers.poisson.penalised_mode import PenalisedMode, Step
from poissontf._solvers.poisson.penalties import ColumnPenalty, SparsePenalty
from poissontf._solvers.poisson.problem import Model, Problem
from poissontf._solvers.poisson.row import AFTER, BEFORE, MU, NEVER, Settings
from poissontf._solvers.poisson.row_kernel import NO_SINGLES, StackedFactors
from poissontf._solvers.poisson.scaling import LEAST_SUM, NO_WEIGHT, Scaling

_LEAST_SHARE = 1e-9  # Less is rounding.

_LEAST_COST = 0.01  # Far from the optimum, a tangent may fall without bound.

_REPAIR = 0.01


class UnobservedPenalty(NamedTuple):
    """The penalty that keeps a component from gaining for ever by moving into unobserved cells.

    Once its observed share is under `least`, its unobserved mass costs it `weight`. Both are
    multiples of the share of the cells that is observed.
    """

    least: float
    weight: float


UNOBSERVED_PENALTY = UnobservedPenalty(0.002, 0.0001)
MOSTLY_UNOBSERVED = (
    0.3  # The observed share, as such a multiple, below which a weight is unreliable.
)
# A true component has the cells' share of a fold, and a spare one's misfit there would drown what
# the true ones gain.
_HELD_OUT_PENALTY = UnobservedPenalty(0.9, 0.1)


class Saved(NamedTuple):
    """All that the update of one mode changes in a model."""

    mode: int
    weights: Floats
    factor: Floats
    column_sums: Floats


class Iterate(Resumable):
    """A model that is updated in place, a mode at a time.

    Its factors are `factors[mode] / column_sums[mode]`. `predicted_change` is that of the objective
    in the last sweep, in the problem's unit, if Newton's steps were taken.
    """

    # The singles are the doubles rounded, and are made anew when a sweep needs them.
    _STATE = (
        "weights",
        "column_sums",
        "_cut",
        "_stacked",
        "_carried",
        "_prices",
        "_is_priced",
        "_were_lifted",
    )

    def __init__(self, problem: Problem, weights: Floats, factors: Sequence[Floats]) -> None:
        """Copy a model, scaled to the data's total. Columns sum to 1, or less if rows were cut."""
        self.problem, self.rank = problem, len(weights)
        self.weights, self.predicted_change = weights, 0.0
        self._prices = np.zeros(self.rank)  # Each component's penalty on its unobserved mass.
        self._is_priced = False
        self._were_lifted = np.zeros(self.rank, np.bool_)
        self._last_shares: ObservedShares | None = None
        self._penalised = {
            mode: PenalisedMode(problem, penalty, self.rank)
            for mode, penalty in problem.penalties.items()
            if isinstance(penalty, ColumnPenalty)
        }
        stacked = stack(self._admitted(factors))
        self.stacks = StackedFactors(stacked, NO_SINGLES, aligned_zeros(stacked.shape))
        self.column_sums = np.ones((len(factors), self.rank))
        self._cut = problem.shape != problem.full_shape  # Whether empty slices were dropped.
        starts = offsets(problem.shape)
        self.rows = [slice(*ends) for ends in pairwise(starts)]
        self.factors = [stacked[rows, : self.rank] for rows in self.rows]
        self._stacked, self._carried = stacked[:, : self.rank], self.stacks.carried[:, : self.rank]
        self._scale_to_total()

    def _admitted(self, factors: Sequence[Floats]) -> list[Floats]:
        penalties, total = self.problem.penalties, self.problem.total * self.problem.unit
        return [
            penalties[mode].admit(factor, total) if mode in penalties else factor
            for mode, factor in enumerate(factors)
        ]

    def state(self) -> State:
        return {**super().state(), "penalised": [each.state() for each in self._penalised.values()]}

    def resume(self, state: State) -> None:
        super().resume(state)
        for each, own in zip(self._penalised.values(), state["penalised"], strict=True):
            each.resume(own)

    def sweep(
        self, settings: Settings, update: Callable[[int, Settings], ModeResult] | None = None
    ) -> Metrics:
        """Update each mode in turn. Returns the objective and the worst violation met.

        With one step per row, the objective is the one before the last mode's update, which saves
        a pass over the nonzeros. It is NaN if rows are skipped.
        """
        problem, last = self.problem, len(self.factors) - 1
        loss = BEFORE if settings.max_steps <= 1 or last in problem.penalties else AFTER
        final = settings._replace(loss=NEVER if settings.skips_settled else loss)
        if update or problem.mask or problem.penalties:
            results, cost = self._sweep_by_mode(update or self.update, settings, final)
        else:
            results = self._solve_rows(range(last + 1), settings, final, None)
            cost = results[-1].mass if loss == BEFORE else self.weights.sum()
        self.predicted_change = sum(result.change for result in results)
        objective = math.nan if final.loss == NEVER else self._objective(cost, results[-1].logs)
        return Metrics(objective, max(result.violation for result in results))

    def _sweep_by_mode(
        self, update: Callable[[int, Settings], ModeResult], settings: Settings, final: Settings
    ) -> tuple[list[ModeResult], float]:
        """Also returns the observed mass plus the penalty, at the time of the last mode's loss."""
        last = len(self.factors) - 1
        results = [update(mode, settings) for mode in range(last)]
        penalty = self._penalty() / self.problem.unit
        # The last mode's shares do not depend on its own rows, so they serve the mass too.
        shares = self._last_shares = self._shares(last)
        weights, observed = self.weights, self._observed(shares)
        try:
            results.append(update(last, final))
        finally:
            self._last_shares = None
        if final.loss == AFTER:
            weights, observed = self.weights, self._observed(shares)
        if self.problem.mask and settings.max_steps:
            self._update_penalties(self.problem.mask, observed)
        return results, (weights * observed).sum() + penalty

    def update(
        self, mode: int, settings: Settings, shares: ObservedShares | None = None
    ) -> ModeResult:
        """Solve the rows of one mode, or leave them all as they were if time runs out.

        `shares` are by default those of the problem's mask.
        """
        shares = shares or self._last_shares or self._shares(mode)
        if shares:
            mask = self.problem.mask
            if mask and self._is_priced:
                stacked, sums, pool = self.stacks.doubles, self.column_sums, self.problem.pool
                shares = mask.penalised(shares, self._prices, stacked, sums, mode, pool)
            np.maximum(shares.table, _LEAST_SHARE, out=shares.table)
        penalty = self.problem.penalties.get(mode)
        if isinstance(penalty, SparsePenalty):
            shares = self._with_costs(mode, penalty, shares)
        if mode in self._penalised:
            return self._update_penalised(mode, settings, shares)
        return self._solve_rows(range(mode, mode + 1), settings, settings, shares)[0]

    def _with_costs(
        self, mode: int, penalty: SparsePenalty, shares: ObservedShares | None
    ) -> ObservedShares:
        """To a row solver, the slope of a penalty is like more mass in observed cells."""
        factor, unit = self.factors[mode], self.problem.unit
        sizes = self.weights * unit, self.problem.total * unit
        costs = penalty.costs(factor, self.column_sums[mode], *sizes)
        observed = shares.table[shares.slots] if shares else 1.0
        costs += observed
        np.maximum(costs, _LEAST_COST * observed, out=costs)
        return ObservedShares(np.arange(len(factor)), costs)

    def _update_penalised(
        self, mode: int, settings: Settings, shares: ObservedShares | None
    ) -> ModeResult:
        """The kernel takes no step, and leaves each row's `phi` for a step on the whole mode."""
        no_step = settings._replace(solver=MU, max_steps=0)
        (result,) = self._solve_rows(range(mode, mode + 1), no_step, no_step, shares)
        if not math.isfinite(result.violation):
            return result
        rows, (doubles, singles, carried) = self.rows[mode], self.stacks
        before = Step(self.weights, self.column_sums[mode], result.violation)
        step = self._penalised[mode].step(doubles[rows], carried[rows], shares, before, settings)
        self.weights, self.column_sums[mode] = step.weights, step.column_sums
        if singles.size:
            singles[rows, : self.rank] = self.factors[mode]
        return result._replace(violation=step.violation)

    def _solve_rows(
        self, modes: range, settings: Settings, final: Settings, shares: ObservedShares | None
    ) -> list[ModeResult]:
        solver, results = self.problem.modes(self.rank), list[ModeResult]()
        while rest := modes[len(results) :]:
            if not settings.single_precision:
                self._drop_singles()
            elif not self.stacks.singles.size:
                self.stacks = self.stacks._replace(singles=stack(self.factors, np.float32))
            saved = self.save(rest[0]) if self.problem.pool.deadline < np.inf else None
            scaling = Scaling(self.weights.copy(), self.column_sums)
            try:
                results += solver.solve(
                    rest, ModeUpdate(self.stacks, scaling, settings, final, shares)
                )
            except OutOfTimeError:
                if saved:
                    self.restore(saved)
                raise
            self.weights = scaling.weights
            if results[-1].needs_repair:
                self._repair(modes[len(results) - 1], settings)
        return results

    def _repair(self, mode: int, settings: Settings) -> None:
        is_empty, sums = self.weights < NO_WEIGHT * settings.smallest, self.column_sums[mode]
        if is_empty.any():
            self._reset_empty_components(mode, is_empty)
        if not LEAST_SUM < sums.min() <= sums.max() < 1.0 / LEAST_SUM:
            self.factors[mode] /= sums
            sums[:] = 1.0
            self._drop_singles()

    def _shares(self, mode: int) -> ObservedShares | None:
        mask, pool = self.problem.mask, self.problem.pool
        return mask.shares(self.stacks.doubles, self.column_sums, mode, pool) if mask else None

    def _observed(self, last: ObservedShares | None = None) -> Floats | float:
        """The share of each component that lies in observed cells, by the last mode's shares."""
        shares = last or self._shares(len(self.factors) - 1)
        return shares.of(self.factors[-1], self.column_sums[-1]) if shares else 1.0

    def _observed_or_penalised(self) -> Floats | float:
        mask, pool = self.problem.mask, self.problem.pool
        if mask is None:
            return 1.0
        return mask.observed_or_penalised(self.stacks.doubles, self.column_sums, pool)

    def _update_penalties(self, mask: Mask, observed: Floats | float) -> None:
        """Penalise the components that are hardly observed.

        A penalty is lifted once, as a poor start can hide a component whose optimum is finite.
        """
        least, weight = _HELD_OUT_PENALTY if mask.assignment else UNOBSERVED_PENALTY
        limit = least * mask.share_of_cells * self._observed_or_penalised()
        if not self._is_priced and not np.any(observed < limit):
            return
        is_priced = self._prices > 0.0
        lifted = is_priced & (observed > 2.0 * limit) & ~self._were_lifted
        self._were_lifted |= lifted
        is_priced = (is_priced & ~lifted) | (observed < limit)
        self._prices[:] = np.where(is_priced, weight * mask.share_of_cells, 0.0)
        self._is_priced = bool(self._prices.any())

    def _scale_to_total(self) -> None:
        observed = self._observed()
        mass = (
            self.weights * (observed + self._prices * (self._observed_or_penalised() - observed))
        ).sum()
        self.weights = self.weights * (self.problem.total / (mass or self.weights.sum()))

    def _reset_empty_components(self, mode: int, is_empty: npt.NDArray[np.bool_]) -> None:
        """A component without weight keeps columns, through which a later update may revive it."""
        self.weights[is_empty], self.column_sums[mode, is_empty] = 0.0, 1.0
        factor, penalised = self.factors[mode], self._penalised.get(mode)
        even = penalised.penalty.even_column[:, None] if penalised else 1.0 / len(factor)
        factor[:, is_empty] = even
        self._drop_singles()

    def _drop_singles(self) -> None:
        if self.stacks.singles.size:
            self.stacks = self.stacks._replace(singles=NO_SINGLES)

    def assign(self, model: Model) -> None:
        """Become another model of the same rank."""
        for mode, factor in enumerate(self._admitted(model.factors)):
            self.restore(Saved(mode, model.weights, factor, factor.sum(axis=0)))

    def save(self, mode: int) -> Saved:
        """A copy of all that updating this mode changes in the model."""
        return Saved(mode, self.weights, self.factors[mode].copy(), self.column_sums[mode].copy())

    def restore(self, saved: Saved) -> None:
        self.weights, self.column_sums[saved.mode] = saved.weights, saved.column_sums
        self.factors[saved.mode][...] = saved.factor
        self._drop_singles()

    def _objective(self, mass: float, logs: float) -> float:
        """The Poisson objective in the data's units, given Σ m and Σ x log m in ours."""
        problem = self.problem
        ours = mass - logs - problem.total * np.log(problem.unit)
        return float(problem.unit * ours)

    def _penalty(self) -> float:
        value, total = 0.0, self.problem.total * self.problem.unit
        for mode, penalty in self.problem.penalties.items():
            sums = self.column_sums[mode]
            if isinstance(penalty, SparsePenalty):
                value += penalty.value(self.factors[mode], sums, total)
            else:
                value += self._penalised[mode].value(self.stacks.doubles[self.rows[mode]], sums)
        return value

    def objective(self) -> float:
        """The exact objective, at the cost of a pass over one mode."""
        mass = (self.weights * self._observed()).sum()
        settings = self.problem.settings._replace(loss=BEFORE)
        return self._objective(mass, self.update(0, settings).logs) + self._penalty()

    def measure(self) -> Metrics:
        """Scale the model to the data's total, and measure it exactly."""
        if self._cut:
            sums = np.array([factor.sum(axis=0) for factor in self.factors])
            self.weights = self.weights * (sums / self.column_sums).prod(axis=0)
            self.column_sums, self._cut = sums, False
        self._scale_to_total()
        return self.sweep(self.problem.settings)

    def model(self) -> Model:
        """Return a copy of the model, with the column sums divided out."""
        pairs = zip(self.factors, self.column_sums, strict=True)
        return Model(self.weights.copy(), [factor / sums for factor, sums in pairs])


def random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Iterate:
    """Uniform random factors, as in the literature."""
    factors = [1.0 - rng.random((size, rank)) for size in problem.shape]
    sums = np.array([factor.sum(axis=0) for factor in factors])
    weights = (sums / sums.max(axis=1, keepdims=True)).prod(axis=0)
    return Iterate(problem, weights, [f / s for f, s in zip(factors, sums, strict=True)])


def given_start(problem: Problem, weights: Floats, factors: Sequence[Floats]) -> Iterate:
    """The caller's model, smoothed only if it gives some event no rate."""
    columns, log_weights = [], np.zeros(len(weights))
    with np.errstate(divide="ignore"):  # In logarithms, as the scales may be anything.
        log_weights += np.log(weights)
        for factor, kept in zip(factors, problem.slices, strict=True):
            peaks = factor.max(axis=0)
            scaled = factor / np.where(peaks > 0.0, peaks, 1.0)
            sums = scaled.sum(axis=0)
            log_weights += np.log(peaks) + np.log(sums)
            column = scaled[kept] / np.maximum(sums, 1.0)
            unused = ~column.any(axis=0)
            column[:, unused], log_weights[unused] = 1.0 / kept.size, -np.inf
            columns.append(column)
    shares = np.ones(len(weights))
    if np.isfinite(log_weights.max()):
        shares = np.exp(log_weights - log_weights.max())

    least_rate = shares.max() * math.prod(float(column.min()) for column in columns)
    if least_rate < 1e-200 and not math.isfinite(sum(Iterate(problem, shares, columns).measure())):
        return Iterate(problem, shares + _REPAIR * shares.mean(), smooth(problem, columns, _REPAIR))
    return Iterate(problem, shares, columns)


def is_uninformed(start: Iterate) -> bool:
    """Whether a start knows less of the data than the best model of rank one, as random ones do."""
    problem = start.problem
    logs = problem.total * math.log(problem.total * problem.unit)
    for mode in range(len(problem.shape)):
        totals = problem.row_totals(mode)
        totals = totals[totals > 0]
        logs += (totals * np.log(totals / problem.total)).sum()
    return start.objective() > problem.unit * ((1.0 + 1e-3) * problem.total - logs)


def smooth(problem: Problem, factors: Sequence[Floats], amount: float) -> list[Floats]:
    """Shrink each column towards its mode's share of the nonzeros, which leaves no zero in it."""
    marginals = [np.diff(row_ptr) / problem.nnz for row_ptr in problem.row_ptrs]
    return [
        (1.0 - amount) * factor + amount * marginal[:, None]
        for factor, marginal in zip(factors, marginals, strict=True)
    ]
