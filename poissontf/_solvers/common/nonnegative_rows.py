"""Exact nonnegative least squares for each row of a factor, by an active set.

A held variable is readmitted when its gradient turns negative, as in Lawson and Hanson's method.
The free set starts as that of the row given, so a row near its optimum takes one solve.
SciPy's `nnls` takes one row in a call, and neither a start nor a Gram matrix.
"""

from __future__ import annotations

import math

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import Pool, Queue, Span, kernel, next_task, routine, span, span_from

_TASK_ROWS = 64
_PROXIMITY = 1e-13  # A pull towards the row given, which keeps a singular problem's answer finite.


def nnls(matrix: Floats, targets: Floats, start: Floats, pool: Pool) -> Floats:
    """For each row `b` of `targets`, the `x ≥ 0` that minimises `½ x·matrix·x - b·x`."""
    rank, pull = len(matrix), _PROXIMITY * np.maximum(matrix.diagonal(), 1e-200)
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
            own = span_from(spare, thread), span_from(free, thread)
            _solve_row(
                span(matrix),
                len(matrix),
                span_from(targets, row),
                span_from(rows, row),
                own[0],
                own[1],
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
            pull, size = target[r], abs(target[r])
            for k in range(count):
                term = matrix[r * rank + free[k]] * x[free[k]]
                pull, size = pull - term, size + abs(term) + (math.inf if free[k] == r else 0.0)
            if pull > 1e-14 * size and pull * pull > most * matrix[r * rank + r]:
                best, most = r, pull * pull / matrix[r * rank + r]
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
