"""A CP model and its derivatives at listed cells, a fiber at a time.

A fiber here is a run of consecutive cells that differ only in the last mode. They share the product
of the other modes' rows, so the more the cells are sorted, the less each costs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import (
    LANES,
    Pool,
    Queue,
    Span,
    Vector,
    aligned_zeros,
    fma,
    inline,
    kernel,
    load,
    next_task,
    offsets,
    span,
    span_from,
    stack,
    store,
    total,
    zero,
)

# Each task of an MTTKRP has a result of its own, which must be small beside its work.
_MOST_TASKS, _LEAST_TASK_CELLS, _CELLS_PER_LABEL = 16, 1 << 14, 8
_NO_MODE = -1
_LINE = 8  # Doubles in a cache line.


class _Layout(NamedTuple):
    """Labels are given as rows of the stacked factors."""

    tasks: Ints  # Task t owns the fibers from tasks[t] up to tasks[t + 1].
    starts: Ints  # Fiber f owns the cells from starts[f] up to starts[f + 1].
    shared: Ints  # (fibers, order - 1): each fiber's labels.
    last: Ints  # Each cell's label in the last mode.


class Fibers:
    """The listed cells of a tensor. Values go by the order of `coords`, factors are stacked."""

    def __init__(self, coords: Ints, shape: Sequence[int], pool: Pool) -> None:
        self._pool, self._n_cells, self._n_labels = pool, len(coords), sum(shape)
        first_rows = offsets(shape)
        task_cells = max(_LEAST_TASK_CELLS, _CELLS_PER_LABEL * self._n_labels)
        self._n_tasks = min(max(len(coords) // task_cells, 1), _MOST_TASKS)
        cuts = np.arange(self._n_tasks + 1) * len(coords) // self._n_tasks
        is_start = np.zeros(len(coords) + 1, bool)
        is_start[cuts] = True
        for column in coords.T[:-1]:
            is_start[1:-1] |= column[1:] != column[:-1]
        starts = np.flatnonzero(is_start)
        parts = (
            np.searchsorted(starts, cuts),
            starts,
            coords[starts[:-1], :-1] + first_rows[:-2],
            coords[:, -1] + first_rows[-2],
        )
        self._longest = int(np.diff(starts).max())
        self._layout = _Layout(*(np.ascontiguousarray(part, np.int64) for part in parts))

    def model(self, point: Floats, out: Floats) -> None:
        """Write the model at each cell to `out`."""
        self._check(out)
        stacked = self._stacked(point)
        self._run(_model_tasks, stacked, self._workspace(stacked.shape[1]), out)

    def mttkrps(self, values: Floats, point: Floats) -> Floats:
        """The MTTKRPs of all modes for these values in the cells, stacked."""
        self._check(values)
        return self._summed(_mttkrps_tasks, point, values)

    def hessian_product(
        self, curvature: Floats, slope: Floats, point: Floats, direction: Floats
    ) -> Floats:
        """For a loss with these derivatives in the cells. With slopes of 0 it is Gauss-Newton's."""
        self._check(curvature, slope)
        moves = self._stacked(direction)
        workspace = self._workspace(2 * moves.shape[1] + self._longest)
        return self._summed(_hessian_tasks, point, moves, curvature, slope, workspace)

    def _summed(self, tasks: Callable[..., None], point: Floats, *inputs: Floats) -> Floats:
        """Run a kernel whose tasks each fill an array like the point, and add those in order."""
        stacked = self._stacked(point)
        out = aligned_zeros((self._n_tasks, stacked.size))
        self._run(tasks, stacked, *inputs, out)
        return np.ascontiguousarray(out.sum(axis=0).reshape(stacked.shape)[:, : point.shape[1]])

    def _run(self, tasks: Callable[..., None], stacked: Floats, *arrays: Floats) -> None:
        work = 2.0 * (self._n_cells + 2 * self._layout.shared.size) * stacked.shape[1]
        self._pool.run(tasks, self._n_tasks, work, self._layout, stacked, *arrays)

    def _workspace(self, size: int) -> Floats:
        """A row for each task, with no cache line in two."""
        return aligned_zeros((self._n_tasks, -(-size // _LINE) * _LINE))

    def _check(self, *arrays: Floats) -> None:
        if any(each.shape != (self._n_cells,) for each in arrays):  # Kernels check no bounds.
            raise ValueError(f"Expected {self._n_cells} values.")

    def _stacked(self, point: Floats) -> Floats:
        if len(point) != self._n_labels:
            raise ValueError(f"Expected {self._n_labels} rows.")
        return stack([point])


@kernel
def _model_tasks(
    queue: Queue, thread: int, layout: _Layout, stacked: Floats, workspace: Floats, out: Floats
) -> None:
    starts, last = span(layout.starts), span(layout.last)
    width, n_shared, zeros = stacked.shape[1], layout.shared.shape[1], zero(span(stacked))
    while True:
        task = next_task(queue)
        if task < 0:
            return
        products = span_from(workspace, task)
        for fiber in range(layout.tasks[task], layout.tasks[task + 1]):
            rows = span_from(layout.shared, fiber)
            for r in range(0, width, LANES):
                store(products, r, _product(stacked, stacked, rows, n_shared, _NO_MODE, r)[0])
            for cell in range(starts[fiber], starts[fiber + 1]):
                row, value, r = span_from(stacked, last[cell]), zeros, 0
                while r < width:
                    value = fma(load(products, r), load(row, r), value)
                    r += LANES
                span(out)[cell] = total(value)


@kernel
def _mttkrps_tasks(
    queue: Queue, thread: int, layout: _Layout, stacked: Floats, values: Floats, out: Floats
) -> None:
    starts, last, given = span(layout.starts), span(layout.last), span(values)
    width, n_shared = stacked.shape[1], layout.shared.shape[1]
    factors, zeros = span(stacked), zero(span(stacked))
    while True:
        task = next_task(queue)
        if task < 0:
            return
        sums = span_from(out, task)
        for fiber in range(layout.tasks[task], layout.tasks[task + 1]):
            rows = span_from(layout.shared, fiber)
            for r in range(0, width, LANES):
                product, along = zeros + 1.0, zeros
                for mode in range(n_shared):
                    product = product * load(factors, rows[mode] * width + r)
                for cell in range(starts[fiber], starts[fiber + 1]):
                    at, value = last[cell] * width + r, zeros + given[cell]
                    along = fma(load(factors, at), value, along)
                    store(sums, at, fma(product, value, load(sums, at)))
                for mode in range(n_shared):
                    term = along
                    for other in range(n_shared):
                        if other != mode:
                            term = term * load(factors, rows[other] * width + r)
                    at = rows[mode] * width + r
                    store(sums, at, load(sums, at) + term)


@kernel
def _hessian_tasks(
    queue: Queue,
    thread: int,
    layout: _Layout,
    stacked: Floats,
    moves: Floats,
    curvature: Floats,
    slope: Floats,
    workspace: Floats,
    out: Floats,
) -> None:
    """The derivative along `moves` of the gradient, which is the MTTKRPs of `slope`."""
    starts, last = span(layout.starts), span(layout.last)
    width, n_shared = stacked.shape[1], layout.shared.shape[1]
    factors, steps, zeros = span(stacked), span(moves), zero(span(stacked))
    while True:
        task = next_task(queue)
        if task < 0:
            return
        sums, products = span_from(out, task), span_from(workspace, task)
        tangents, slope_changes = products + width, products + 2 * width
        for fiber in range(layout.tasks[task], layout.tasks[task + 1]):
            rows, first, end = span_from(layout.shared, fiber), starts[fiber], starts[fiber + 1]
            for r in range(0, width, LANES):
                product, tangent = _product(stacked, moves, rows, n_shared, _NO_MODE, r)
                store(products, r, product)
                store(tangents, r, tangent)
            for cell in range(first, end):
                at, change, r = last[cell] * width, zeros, 0
                while r < width:
                    change = fma(load(tangents, r), load(factors, at + r), change)
                    change = fma(load(products, r), load(steps, at + r), change)
                    r += LANES
                slope_changes[cell - first] = total(change) * span(curvature)[cell]
            for r in range(0, width, LANES):
                product, tangent = load(products, r), load(tangents, r)
                along = along_change = zeros
                for cell in range(first, end):
                    at = last[cell] * width + r
                    value, change = span(slope)[cell], slope_changes[cell - first]
                    entries = load(factors, at)
                    along = fma(entries, value, along)
                    along_change = along_change + fma(entries, change, load(steps, at) * value)
                    store(sums, at, fma(product, change, fma(tangent, value, load(sums, at))))
                for mode in range(n_shared):
                    product, tangent = _product(stacked, moves, rows, n_shared, mode, r)
                    at = rows[mode] * width + r
                    store(sums, at, fma(product, along_change, fma(tangent, along, load(sums, at))))


@inline
def _product(
    stacked: Floats, moves: Floats, rows: Span, n_rows: int, skipped: int, r: int
) -> tuple[Vector, Vector]:
    """The product of some rows from column `r` on, but for one; and its derivative."""
    tangent = zero(span(stacked))
    product = tangent + 1.0
    for mode in range(n_rows):
        if mode != skipped:
            entries = load(span_from(stacked, rows[mode]), r)
            tangent = fma(tangent, entries, product * load(span_from(moves, rows[mode]), r))
            product = product * entries
    return product, tangent
