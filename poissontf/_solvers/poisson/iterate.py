"""A Poisson model on its way to the optimum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats
from poissontf._kernels import Mask, OutOfTimeError, Shares, aligned_zeros, offsets, stack
from poissontf._solvers.common import Figures, Resumable
from poissontf._solvers.poisson.problem import Model, Problem
from poissontf._solvers.poisson.rounds import NO_SINGLES, Stacks
from poissontf._solvers.poisson.row import AFTER, BEFORE, Settings
from poissontf._solvers.poisson.threads import Outcome

_LEAST_SUM = 1e-3  # Columns that drift further from summing to 1 could overflow single precision.
_NO_WEIGHT = 1e-100  # Of the smallest value. Dividing by less could overflow.
_LEAST_SHARE = 1e-9  # Less is rounding.


class Guard(NamedTuple):
    """A component can gain for ever by moving its mass into unobserved cells. Once its observed
    share is under `least`, that mass costs it `price`. Both are multiples of the cells' share.
    """

    least: float
    price: float


GUARD, MOSTLY_HIDDEN = Guard(0.002, 0.0001), 0.3
# A true component has the cells' share of a fold, and a spare one's misfit there would drown what
# the true ones gain.
_HELD_OUT_GUARD = Guard(0.9, 0.1)


class Saved(NamedTuple):
    mode: int
    weights: Floats
    factor: Floats
    column_sums: Floats


class Iterate(Resumable):
    """A model that is updated in place, a mode at a time.

    Its factors are `factors[mode] / column_sums[mode]`. The kernels divide as they go, so that no
    serial pass over a factor stands between two modes.
    """

    # The singles are the doubles rounded, and are made anew when a sweep needs them.
    _KEPT = (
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
        self.weights, self._prices = weights, np.zeros(self.rank)
        self._is_priced, self._were_lifted = False, np.zeros(self.rank, np.bool_)
        self._last_shares: Shares | None = None
        stacked = stack(factors)
        self.stacks = Stacks(stacked, NO_SINGLES, aligned_zeros(stacked.shape))
        self.column_sums = np.ones((len(factors), self.rank))
        self._cut = problem.shape != problem.full_shape
        starts = offsets(problem.shape)
        self.rows = [slice(*ends) for ends in pairwise(starts)]
        self.factors = [stacked[rows, : self.rank] for rows in self.rows]
        self._stacked, self._carried = stacked[:, : self.rank], self.stacks.carried[:, : self.rank]
        self._scale_to_total()

    def sweep(
        self, settings: Settings, update: Callable[[int, Settings], Outcome] | None = None
    ) -> Figures:
        """Update each mode in turn. Returns the objective and the worst violation met.

        With one step per row, the objective is the one before the last mode's update, which saves
        a pass over the nonzeros.
        """
        update, last = update or self.update, len(self.factors) - 1
        outcomes = [update(mode, settings) for mode in range(last)]
        loss, mask = BEFORE if settings.max_steps <= 1 else AFTER, self.problem.mask
        # The last mode's shares do not depend on its own rows, so they serve the mass too.
        shares = self._last_shares = self._shares(last)
        weights, seen = self.weights, self._seen(shares)
        try:
            outcomes.append(update(last, settings._replace(loss=loss)))
        finally:
            self._last_shares = None
        if loss == AFTER:
            weights, seen = self.weights, self._seen(shares)
        if mask and settings.max_steps:
            self._guard(mask, seen)
        objective = self._objective((weights * seen).sum(), outcomes[-1].logs)
        return Figures(objective, max(outcome.violation for outcome in outcomes))

    def update(self, mode: int, settings: Settings, shares: Shares | None = None) -> Outcome:
        """Solve the rows of one mode, or leave them all as they were if time runs out.

        `shares` are by default those of the problem's mask.
        """
        sums, rank = self.column_sums, self.rank
        if shares := shares or self._last_shares or self._shares(mode):
            if (mask := self.problem.mask) and self._is_priced:
                stacked, pool = self.stacks.doubles, self.problem.pool
                shares = mask.priced(shares, self._prices, stacked, sums, mode, pool)
            np.maximum(shares.table, _LEAST_SHARE, out=shares.table)
        divisors = np.where(self.weights > 0.0, self.weights, 1.0)
        scales = np.zeros((3, self.stacks.doubles.shape[1]))
        scales[0, :rank] = sums[mode] / sums.prod(axis=0)
        scales[1, :rank] = self.weights / sums[mode]
        scales[2, :rank] = 1.0 / divisors
        if not settings.rough:
            self._drop_singles()
        elif not self.stacks.singles.size:
            self.stacks = self.stacks._replace(singles=stack(self.factors, np.float32))
        solver = self.problem.modes(rank)
        saved = self.save(mode) if self.problem.pool.deadline < np.inf else None
        try:
            outcome = solver.solve(mode, self.stacks, scales, settings, shares)
        except OutOfTimeError:
            if saved:
                self.restore(saved)
            raise
        sums[mode], self.weights = outcome.column_sums, outcome.column_sums * divisors
        if min(self.weights.tolist()) < _NO_WEIGHT * settings.smallest:
            self._retire(mode, self.weights < _NO_WEIGHT * settings.smallest)
        drift = sums[mode].tolist()  # Lists reduce faster, and all threads wait for this.
        if not _LEAST_SUM < min(drift) <= max(drift) < 1.0 / _LEAST_SUM:
            self.factors[mode] /= sums[mode]
            sums[mode] = 1.0
            self._drop_singles()
        return outcome

    def _shares(self, mode: int) -> Shares | None:
        mask, pool = self.problem.mask, self.problem.pool
        return mask.shares(self.stacks.doubles, self.column_sums, mode, pool) if mask else None

    def _seen(self, last: Shares | None = None) -> Floats | float:
        """The share of each component that lies in observed cells, by the last mode's shares."""
        shares = last or self._shares(len(self.factors) - 1)
        return shares.of(self.factors[-1], self.column_sums[-1]) if shares else 1.0

    def _whole(self) -> Floats | float:
        mask = self.problem.mask
        return mask.whole(self.stacks.doubles, self.column_sums, self.problem.pool) if mask else 1.0

    def _guard(self, mask: Mask, seen: Floats | float) -> None:
        """A price is lifted once, as a poor start can hide a component whose optimum is finite."""
        least, price = _HELD_OUT_GUARD if mask.lattice else GUARD
        limit = least * mask.share_of_cells * self._whole()
        if not self._is_priced and not np.any(seen < limit):
            return
        is_priced = self._prices > 0.0
        lifted = is_priced & (seen > 2.0 * limit) & ~self._were_lifted
        self._were_lifted |= lifted
        self._prices[:] = ((is_priced & ~lifted) | (seen < limit)) * price * mask.share_of_cells
        self._is_priced = bool(self._prices.any())

    def _scale_to_total(self) -> None:
        seen = self._seen()
        mass = (self.weights * (seen + self._prices * (self._whole() - seen))).sum()
        self.weights = self.weights * (self.problem.total / (mass or self.weights.sum()))

    def _retire(self, mode: int, dead: npt.NDArray[np.bool_]) -> None:
        """A component without weight keeps columns, through which a later update may revive it."""
        self.weights[dead], self.column_sums[mode, dead] = 0.0, 1.0
        self.factors[mode][:, dead] = 1.0 / len(self.factors[mode])
        self._drop_singles()

    def _drop_singles(self) -> None:
        if self.stacks.singles.size:
            self.stacks = self.stacks._replace(singles=NO_SINGLES)

    def assign(self, model: Model) -> None:
        """Become another model of the same rank."""
        for mode, factor in enumerate(model.factors):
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

    def objective(self) -> float:
        """The exact objective, at the cost of a pass over one mode."""
        mass = (self.weights * self._seen()).sum()
        settings = self.problem.measuring._replace(loss=BEFORE)
        return self._objective(mass, self.update(0, settings).logs)

    def settle(self) -> Figures:
        """Scale the model to the data's total, and measure it exactly."""
        if self._cut:
            sums = np.array([factor.sum(axis=0) for factor in self.factors])
            self.weights = self.weights * (sums / self.column_sums).prod(axis=0)
            self.column_sums, self._cut = sums, False
        self._scale_to_total()
        return self.sweep(self.problem.measuring)

    def model(self) -> Model:
        pairs = zip(self.factors, self.column_sums, strict=True)
        return Model(self.weights.copy(), [factor / sums for factor, sums in pairs])
