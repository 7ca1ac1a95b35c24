"""Alternating least squares for CP and Tucker models: the sweep, and the updates of one factor.

HALS is Algorithms 2.1 and 2.3 of Phan's thesis, with one MTTKRP for up to 8 passes over all
columns. QALS is its Algorithms 3.2 to 3.4 and 3.6, always by rows and without the falling ridge of
section 3.4. An exact active set replaces the recursion of Algorithm 3.1, which never frees a
variable again and can miss the minimum. ALS has no clipped or ridge variant: with bounds it is
QALS.
"""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import (
    Array,
    Pool,
    Queue,
    Span,
    Tensor,
    kernel,
    next_task,
    routine,
    span,
    span_from,
)
from poissontf._solvers.common.driver import Metrics, Resumable

Update = Callable[[Array, Array, Array], Array]
"""Lowers `½ tr(A Q Aᴴ) - Re tr(Bᴴ A)` over a factor `A`.

It takes `Q`, the gradient `A Q - B` and the factor. It returns a new factor, and changes none.
"""

_REPEATS = 8

_TASK_ROWS = 64
_PROXIMITY = 1e-13  # A pull towards the row given, which keeps a singular problem's answer finite.


class SweepResult(NamedTuple):
    """The point after a sweep, its objective, and the model's squared norm (`energy`)."""

    point: Array
    value: float
    energy: float
    gain: float  # The squared size of the scaled gradients met on the way.


class AlternatingDescent(Resumable, ABC):
    """Updates one block of variables after the other, from a point that may be extrapolated.

    A sweep gets the objective at its start from its first contraction of the data, so trying an
    extrapolation costs nothing unless it fails.
    """

    _STATE = ("point", "_before", "_value", "_reach", "misfit")

    def __init__(self, tensor: Tensor, point: Array, nonnegative: bool, extrapolates: bool) -> None:
        self.point, self._before = point.copy(), point.copy()
        self._tensor, self._nonnegative, self._extrapolates = tensor, nonnegative, extrapolates
        self._value, self.misfit = math.inf, 1.0
        self._reach = 0.5  # The multiple of the last change by which to extrapolate.

    def sweep(self) -> Metrics:
        rounding = 1e4 * sys.float_info.epsilon * self._tensor.squared_norm
        result = None
        if self._extrapolates and rounding < self._value < math.inf:
            change = self.point - self._before
            trial = self.point + self._extrapolation_step(change) * change
            if self._nonnegative:
                trial = np.maximum(trial, 0)
            result = self._update_blocks(trial, self._value)
            self._reach = min(1.15 * self._reach, 1.0) if result else max(self._reach / 2, 0.1)
        if result is None:
            result = cast("SweepResult", self._update_blocks(self.point, math.inf))
        point, value, energy, gain = result
        self._before, self.point = self.point, point
        self._value, self.misfit = value, min(1.0, math.sqrt(2 * value / energy))
        return Metrics(value, math.sqrt(gain / (len(self._tensor.shape) * energy)))

    def _extrapolation_step(self, change: Array) -> float:
        """The multiple of the last change to try."""
        return self._reach

    @abstractmethod
    def _update_blocks(self, point: Array, ceiling: float) -> SweepResult | None:
        """Update each block in turn. None if the objective at `point` is above `ceiling`."""


def als_update(matrix: Array, gradient: Array, factor: Array) -> Array:
    """ALS: move a factor to the exact minimum; where `Q` is singular, to the nearest one."""
    ridge = np.diag(1e-13 * np.maximum(matrix.diagonal().real, 1e-200))
    moved: Array = gradient @ -np.linalg.inv(matrix + ridge)
    moved += factor
    return moved


def hals_update(nonnegative: bool) -> Update:
    """HALS. The passes cost little beside an MTTKRP, so they are repeated while they gain."""

    def update(matrix: Array, gradient: Array, factor: Array) -> Array:
        target = factor @ matrix - gradient
        inverse = 1 / np.maximum(matrix.diagonal().real, 1e-200)[:, None]
        columns = factor.T.copy()
        mixing = matrix.T * inverse
        goals = target.T * inverse
        first = 0.0
        for _ in range(_REPEATS):
            before = columns.copy()
            for r, column in enumerate(columns):
                column += goals[r] - mixing[r] @ columns
                if nonnegative:
                    np.maximum(column, 0.0, out=column)
            change = float(np.linalg.norm(columns - before))
            first = first or change
            if change <= 0.1 * first:
                break
        return columns.T

    return update


def qals_update(size: int | None, pool: Pool) -> Update:
    """QALS: exact nonnegative least squares for `size` columns at a time, or for all.

    The groups overlap, as columns that were never solved together would converge slowly.
    """

    def update(matrix: Array, gradient: Array, factor: Array) -> Array:
        target = factor @ matrix - gradient
        if size is None or size >= len(matrix):
            return nnls(matrix, target, factor, pool)
        factor = factor.copy()
        for first in range(len(matrix)):
            group = np.arange(first, first + size) % len(matrix)
            own = matrix[np.ix_(group, group)]
            rest = target[:, group] - factor @ matrix[:, group] + factor[:, group] @ own
            factor[:, group] = nnls(own, rest, factor[:, group], pool)
        return factor

    return update


def nnls(matrix: Floats, targets: Floats, start: Floats, pool: Pool) -> Floats:
    """For each row `b` of `targets`, find the `x ≥ 0` that minimises `½ x·matrix·x - b·x`.

    This is Lawson and Hanson's active-set method. The free set starts as that of the row in
    `start`, so a row near its optimum takes one solve. SciPy's `nnls` takes one row in a call, and
    neither a start nor a Gram matrix.
    """
    rank = len(matrix)
    pull = _PROXIMITY * np.maximum(matrix.diagonal(), 1e-200)
    rows = np.maximum(start, 0.0, order="C")
    inputs = np.add(matrix, np.diag(pull), order="C"), np.add(targets, pull * rows, order="C")
    spare = np.empty((pool.threads, rank * (rank + 1) + 8))
    free = np.empty((pool.threads, rank + 8), np.int64)
    work = len(rows) * rank**3 + 50.0 * rows.size
    pool.run(_nnls_tasks, -(-len(rows) // _TASK_ROWS), work, *inputs, rows, spare, free)
    return rows


@kernel
def _nnls_tasks(
    queue: Queue,
    thread: int,
    matrix: Floats,
    targets: Floats,
    rows: Floats,
    spare: Floats,
    free: Ints,
) -> None:
    while True:
        task = next_task(queue)
        if task < 0:
            return
        for row in range(task * _TASK_ROWS, min((task + 1) * _TASK_ROWS, len(rows))):
            _solve_row(
                span(matrix),
                len(matrix),
                span_from(targets, row),
                span_from(rows, row),
                span_from(spare, thread),
                span_from(free, thread),
            )


@routine
def _solve_row(matrix: Span, rank: int, target: Span, x: Span, spare: Span, free: Span) -> None:
    count = 0
    for r in range(rank):
        if x[r] > 0:
            free[count] = r
            count += 1
    for _ in range(10 * rank + 10):
        _solve_free(matrix, rank, target, free, count, spare + rank, spare)
        length, blocking = 1.0, -1
        for k in range(count):
            if spare[k] < 0 and x[free[k]] <= length * (x[free[k]] - spare[k]):
                length, blocking = x[free[k]] / (x[free[k]] - spare[k]), k
        for k in range(count):
            x[free[k]] = max(x[free[k]] + length * (spare[k] - x[free[k]]), 0.0)
        if blocking >= 0:
            count -= 1
            x[free[blocking]], free[blocking] = 0.0, free[count]
            continue
        entering = _steepest(matrix, rank, target, x, free, count)
        if entering < 0:
            return
        free[count] = entering
        count += 1


@routine
def _steepest(matrix: Span, rank: int, target: Span, x: Span, free: Span, count: int) -> int:
    """The held variable that gains most by growing, beyond rounding; or -1."""
    best, most = -1, 0.0
    for r in range(rank):
        if x[r] == 0:
            descent, size = target[r], abs(target[r])
            for k in range(count):
                term = matrix[r * rank + free[k]] * x[free[k]]
                descent -= term
                size += abs(term)
                if free[k] == r:  # It is free already.
                    size = math.inf
            if descent > 1e-14 * size and descent * descent > most * matrix[r * rank + r]:
                best, most = r, descent * descent / matrix[r * rank + r]
    return best


@routine
def _solve_free(
    matrix: Span, rank: int, target: Span, free: Span, count: int, lower: Span, out: Span
) -> None:
    """Cholesky's method on the free variables. A pivot is floored, as this one may not fail."""
    for i in range(count):
        for j in range(i + 1):
            rest = matrix[free[i] * rank + free[j]]
            for k in range(j):
                rest -= lower[i * count + k] * lower[j * count + k]
            if j < i:
                lower[i * count + j] = rest / lower[j * count + j]
            else:
                lower[i * count + i] = math.sqrt(max(rest, 1e-15 * matrix[free[i] * (rank + 1)]))
        rest = target[free[i]]
        for k in range(i):
            rest -= lower[i * count + k] * out[k]
        out[i] = rest / lower[i * count + i]
    for i in range(count - 1, -1, -1):
        rest = out[i]
        for k in range(i + 1, count):
            rest -= lower[k * count + i] * out[k]
        out[i] = rest / lower[i * count + i]
