"""The life of a row within a sweep: loading it, taking steps with its solver, and storing it."""

from __future__ import annotations

import math

from poissontf.kernels.jit import inline, routine
from poissontf.kernels.simd import load_quad, store
from poissontf.kernels.spans import Span
from poissontf.solvers.poisson import newton, pdnr, pqnr
from poissontf.solvers.poisson.row import (
    CHANGE,
    DONE,
    GRADIENT,
    LOSS,
    MU,
    NEWTON,
    PDNR,
    PQNR,
    Row,
    Settings,
    multiply_by_phi,
)

# A task's tally: these figures, and then its rows' column sums.
LOGS, VIOLATION, UNSETTLED, COLUMNS = 0, 1, 2, 8


@inline
def begin(row: Row, stored: Span, scale: Span, width: int, nnz: int) -> None:
    """Load the row as `stored * scale`, and ask for its gradient."""
    for r in range(0, width, 4):
        store(row.point, r, load_quad(stored, r) * load_quad(scale, r))
    state = row.state
    state.request, state.nnz, state.steps, state.unsettled = GRADIENT, nnz, 0, 0
    _list_support(row, row.point)


@routine
def advance(row: Row, settings: Settings, carried: Span) -> None:
    """Hand the answered request to the row's solver, and post its next one."""
    state = row.state
    if state.request == LOSS:
        state.request = DONE
        return
    if state.request == GRADIENT:
        _assess(row, settings)
    if settings.solver == MU:
        for r in range(row.rank):
            carried[r] = row.sums.phi[r]
    if state.request == GRADIENT and (
        state.steps == settings.max_steps
        or not state.violation < math.inf
        or (state.violation <= settings.tol and settings.solver != MU)
    ):
        request = DONE
    elif settings.solver == NEWTON:
        request = newton.advance(row, settings)
    elif settings.solver == PDNR:
        request = pdnr.advance(row)
    elif settings.solver == PQNR:
        request = pqnr.advance(row)
    else:
        multiply_by_phi(row)
        request = GRADIENT
    if request == GRADIENT:
        state.steps += 1
        if state.steps == settings.max_steps:
            request = DONE
    if request == DONE and settings.momentum >= 0.0:
        _extrapolate(row, settings, carried)
    if request == DONE and settings.with_loss:
        request = LOSS
    state.request = request
    if request == CHANGE:
        _list_support(row, row.trial)
    elif request in (GRADIENT, LOSS):
        _list_support(row, row.point)


@inline
def finish(
    row: Row, settings: Settings, stored: Span, scale: Span, width: int, tally: Span
) -> None:
    """Store the row as `point * scale`, and add it to the tally."""
    for r in range(0, width, 4):
        value = load_quad(row.point, r) * load_quad(scale, r)
        store(stored, r, value)
        store(tally, COLUMNS + r, load_quad(tally, COLUMNS + r) + value)
    if settings.with_loss:
        tally[LOGS] += row.sums.logs[0]
    tally[VIOLATION] = max(tally[VIOLATION], row.state.first_violation)
    tally[UNSETTLED] = int(tally[UNSETTLED]) | row.state.unsettled


@inline
def _list_support(row: Row, other: Span) -> None:
    count = 0
    for r in range(row.rank):
        row.support[count] = r
        count += row.point[r] + other[r] > 0.0
    row.state.n_support = count


@inline
def _assess(row: Row, settings: Settings) -> None:
    """Find the KKT violation, which is infinite if an event has no rate."""
    violation = total = 0.0
    for r in range(row.rank):
        value, phi = row.point[r], row.sums.phi[r]
        violation = max(violation, abs(min(value * settings.kkt_scale, 1.0 - phi)))
        total += value * phi
    state = row.state
    state.total, state.violation = total, violation if total < math.inf else math.inf
    state.unsettled |= (state.violation > settings.tol) << state.steps
    if state.steps == 0:
        state.first_violation = state.violation


@routine
def _extrapolate(row: Row, settings: Settings, carried: Span) -> None:
    """Go on in the direction from `carried`, the row's last solution, and store the new one there.

    Falling entries shrink by a ratio, so that none reaches zero and no event loses its rate.
    """
    summed = 0.0
    for r in range(row.rank):
        value = row.point[r]
        push = settings.momentum * (value - carried[r])
        carried[r] = value
        if push < 0.0:
            value = value * value / (value - push)
        else:
            value += push
        row.point[r] = value
        summed += value
    for r in range(row.rank):
        row.point[r] *= row.state.total / summed
