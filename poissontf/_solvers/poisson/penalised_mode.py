"""The update of a mode that has a penalty: a step of EM, with momentum.

A penalty ties the mode's rows together. So the row kernel only finds each row's `phi`, which splits
the events among the components, and the step here then moves whole columns.

A fixed mode takes such a step in the weights alone. A fit with these steps takes about twice as
many sweeps as a plain one. A negative prior needs none: it is concave, so the row solvers take its
tangent as a further cost, and a row's violation is relative to that cost.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import ObservedShares, kernel
from poissontf._solvers.common import Resumable
from poissontf._solvers.poisson.penalties import ColumnPenalty
from poissontf._solvers.poisson.problem import Problem
from poissontf._solvers.poisson.row import Settings

_LARGEST_RATIO = 2.0  # Of a loading to the one before, as far as the momentum goes by it.


class ModeRows(NamedTuple):
    """A mode's rows of the stacked factors, and each entry's `phi` over its observed share."""

    factor: Floats
    phi: Floats
    shares: ObservedShares


class Step(NamedTuple):
    """The weights and the column sums after a step, and the violation before it."""

    weights: Floats
    column_sums: Floats
    violation: float


class PenalisedMode(Resumable):
    """Takes the steps of one mode of one model."""

    _STATE = ("_last",)

    def __init__(self, problem: Problem, penalty: ColumnPenalty, rank: int) -> None:
        self.penalty, self._pool, self._unit = penalty, problem.pool, problem.unit
        size = penalty.rows.size
        self._added, self._all_added = (
            penalty.added / problem.unit,
            penalty.all_added / problem.unit,
        )
        self._all_observed = ObservedShares(np.zeros(size, np.int64), np.ones((1, rank)))
        self._last = np.zeros((size, rank))  # The columns after the last step, without momentum.
        self._best = np.zeros((size, rank))
        self._slopes = np.zeros((size, rank))  # The gradient of the roughness.
        if penalty.roughness is not None:
            self._order, bands = penalty.roughness
            self._bands = bands * (problem.total / rank)
            self._work = np.ones((4, size + 4, rank))

    def value(self, factor: Floats, sums: Floats) -> float:
        """The penalty of some rows of the stacked factors, in the data's units."""
        if self.penalty.fixed is not None:
            return 0.0
        columns = factor[:, : sums.size]
        value = self.penalty.of_prior(columns, sums)
        if self.penalty.roughness is not None:
            self._find_slopes(factor, sums)
            value += self._unit * float((np.einsum("ir,ir->r", columns, self._slopes) / sums).sum())
        return value

    def step(
        self,
        factor: Floats,
        phi: Floats,
        shares: ObservedShares | None,
        before: Step,
        settings: Settings,
    ) -> Step:
        """Measure the mode and, unless the settings allow no step, move `factor` in place."""
        rows = ModeRows(factor, phi, shares or self._all_observed)
        weights, sums, _ = before
        rank, call = weights.size, self._pool.call
        if self.penalty.fixed is not None:
            factor[:, :rank], sums = self.penalty.fixed, np.ones(rank)
        if self.penalty.roughness is not None:
            self._find_slopes(factor, sums)
        observed, gained, roughness = totals = np.zeros((3, rank))
        call(_normalise_and_sum, rows, 1 / sums, self._slopes, totals)
        best_weights = weights * gained / observed if settings.max_steps else weights
        violations = np.abs(np.minimum(weights * settings.kkt_scale, observed - gained))
        if self.penalty.fixed is not None:
            return Step(best_weights, np.ones(rank), float(violations.max()))

        # The multiplier of the constraint that a column sums to 1.
        multipliers = self._all_added - roughness
        terms = rows, weights, self._added, multipliers
        call(_measure, *terms, self._slopes, settings.kkt_scale, violations)
        sums = np.ones(rank)
        if settings.max_steps:
            if self.penalty.roughness is None:
                call(_shrink, *terms, best_weights, self._best)
            else:
                call(
                    _smooth, *terms, best_weights, self._order, self._bands, self._work, self._best
                )
            momentum = settings.momentum if self._last[0].all() else 0.0
            call(_extrapolate, self._best, self._last, momentum, np.zeros(rank), factor, sums)
        return Step(best_weights, sums, float(violations.max()))

    def _find_slopes(self, factor: Floats, sums: Floats) -> None:
        chain = self._order, self._bands
        self._pool.call(_find_slopes, factor, sums, *chain, self._work[0], self._slopes)


@kernel
def _find_slopes(
    factor: Floats, sums: Floats, order: Ints, bands: Floats, roots: Floats, out: Floats
) -> None:
    """(L g) / g for the columns' roots `g`, which are left in `roots` from its line 2 on."""
    for k in range(order.size):
        for r in range(sums.size):
            roots[k + 2, r] = math.sqrt(factor[order[k], r] / sums[r])
    for k in range(order.size):
        for r in range(sums.size):
            before = bands[k, 1] * roots[k + 1, r] + bands[k, 2] * roots[k, r]
            after = bands[k + 1, 1] * roots[k + 3, r] + bands[k + 2, 2] * roots[k + 4, r]
            out[order[k], r] = bands[k, 0] + (before + after) / roots[k + 2, r]


@kernel
def _normalise_and_sum(rows: ModeRows, scales: Floats, slopes: Floats, totals: Floats) -> None:
    """Sum each column's observed share, that times `phi`, and its roughness."""
    factor, phi, (slots, shares) = rows
    for i in range(len(factor)):
        slot = slots[i]
        for r in range(scales.size):
            factor[i, r] = loading = factor[i, r] * scales[r]
            observed = loading * shares[slot, r]
            totals[0, r] += observed
            totals[1, r] += observed * phi[i, r]
            totals[2, r] += loading * slopes[i, r]


@kernel
def _measure(
    rows: ModeRows,
    weights: Floats,
    added: Floats,
    multipliers: Floats,
    slopes: Floats,
    kkt_scale: float,
    violations: Floats,
) -> None:
    """Raise each column's KKT violation to that of its entries, times its weight.

    The penalty is not continuous in those at the weight 0. So under one event, the gradient is
    taken in the column itself.
    """
    factor, phi, (slots, shares) = rows
    for i in range(len(factor)):
        for r in range(weights.size):
            of_penalty = slopes[i, r] - added[i] / factor[i, r] + multipliers[r]
            of_loss = weights[r] * shares[slots[i], r] * (1.0 - phi[i, r])
            gradient = (of_loss + of_penalty) / max(weights[r], 1.0)
            miss = abs(min(factor[i, r] * weights[r] * kkt_scale, gradient))
            violations[r] = max(violations[r], miss)


@kernel
def _shrink(
    rows: ModeRows,
    weights: Floats,
    added: Floats,
    multipliers: Floats,
    new_weights: Floats,
    out: Floats,
) -> None:
    """The step for a prior alone."""
    factor, phi, (slots, shares) = rows
    for i in range(len(factor)):
        for r in range(weights.size):
            share = shares[slots[i], r]
            events = weights[r] * factor[i, r] * share * phi[i, r] + added[i]
            out[i, r] = events / (new_weights[r] * share + multipliers[r])


@kernel
def _smooth(
    rows: ModeRows,
    weights: Floats,
    added: Floats,
    multipliers: Floats,
    new_weights: Floats,
    order: Ints,
    bands: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """A Newton step on the roots `g` towards (weight · share + multiplier + L) g = events / g.

    A negative multiplier goes to the right side. The banded matrix then has a positive inverse, so
    no root changes its sign. It is solved by Gaussian elimination, in lines 2 on of `work`.
    """
    _, phi, (slots, shares) = rows
    roots, inverses, uppers, right = work[0], work[1], work[2], work[3]
    for k in range(order.size):
        i = order[k]
        for r in range(weights.size):
            root, share = roots[k + 2, r], shares[slots[i], r]
            curvature = weights[r] * share * phi[i, r] + added[i] / (root * root)
            diagonal = new_weights[r] * share + max(multipliers[r], 0.0) + bands[k, 0]
            out[i, r] = curvature * root * root / diagonal  # No solution is less.
            far = bands[k, 2] * inverses[k, r]
            lower = bands[k, 1] - far * uppers[k, r]
            near = lower * inverses[k + 1, r]
            pivot = diagonal + curvature - far * bands[k, 2] - near * lower
            inverses[k + 2, r] = 1.0 / max(pivot, 1e-12 * diagonal)
            uppers[k + 2, r] = bands[k + 1, 1] - near * bands[k + 1, 2]
            own = (2.0 * curvature + max(-multipliers[r], 0.0)) * root
            right[k + 2, r] = own - far * right[k, r] - near * right[k + 1, r]
    for k in range(order.size - 1, -1, -1):
        for r in range(weights.size):
            known = uppers[k + 2, r] * right[k + 3, r] + bands[k + 2, 2] * right[k + 4, r]
            right[k + 2, r] = root = (right[k + 2, r] - known) * inverses[k + 2, r]
            out[order[k], r] = max(out[order[k], r], root * root)


@kernel
def _extrapolate(
    best: Floats, last: Floats, momentum: float, best_sums: Floats, factor: Floats, sums: Floats
) -> None:
    """Go on from `last` beyond the `best` columns, by ratios so that no loading reaches 0."""
    for i in range(len(best)):
        for r in range(sums.size):
            best_sums[r] += best[i, r]
    for r in range(sums.size):
        sums[r] = 0.0
    for i in range(len(best)):
        for r in range(sums.size):
            loading = best[i, r] / best_sums[r]
            ratio = min(max(loading / last[i, r], 1.0 / _LARGEST_RATIO), _LARGEST_RATIO)
            last[i, r] = loading
            factor[i, r] = loading * (1.0 + momentum * (ratio - 1.0))
            sums[r] += factor[i, r]
