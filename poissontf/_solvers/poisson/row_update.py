"""One row's update within a sweep: loading it, taking steps with its solver, and storing it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from poissontf._kernels import (
    LANES,
    Span,
    inline,
    largest,
    load,
    macro,
    prefetch_to_write,
    routine,
    store,
    total,
    where_below,
    zero,
)
from poissontf._solvers.poisson import newton
from poissontf._solvers.poisson.methods import METHODS, ROW_STEPS
from poissontf._solvers.poisson.row import (
    AFTER,
    BEFORE,
    CHANGE,
    DONE,
    FIRST_ROW_STEP,
    GRADIENT,
    LOSS,
    MU,
    NEVER,
    NEWTON,
    SETTLED,
    Row,
    Settings,
    copy_vector,
    loss_change,
    move_to_trial,
    multiply_by_phi,
)

# A task's tally: these figures, and then its rows' column sums. Only a mode's has the last two.
LOGS, VIOLATION, UNCONVERGED, CHANGE_OF_LOSS, MASS, NEEDS_REPAIR = range(6)
COLUMNS = 8

_ROWS_AHEAD = 4  # Short rows are solved sooner than another core's cache gives up the next.


class Factor(NamedTuple):
    """Where a mode's rows are kept between sweeps."""

    doubles: Span
    carried: Span
    width: int
    singles: Span  # A copy in single precision, with rows of `Row.pitch`.
    loading: Span  # Multiplies a row when it is loaded.
    storing: Span  # Multiplies it when it is stored.


def _chain(steps: Sequence[Callable[[Row], int]]) -> Callable[[Row, int], int]:
    """Compile a function of `(row, number)` that calls the step with that position in `steps`.

    Numba does not cache a kernel that is given a function, so the kernel must hold all of them.
    The links are macros, as numba would optimise the steps once more for each compiled one.
    """
    first, *others = steps
    if not others:
        return macro(lambda row, number: first(row))
    later = _chain(others)
    return macro(lambda row, number: first(row) if number == 0 else later(row, number - 1))


_take_row_step = _chain([METHODS[name].load() for name in ROW_STEPS])


@inline
def begin(row: Row, settings: Settings, factor: Factor, i: int, nnz: int, kept: bool) -> None:
    """Load row `i` and ask for its gradient, unless it is skipped.

    `kept` says that further requests will be cheap.
    """
    for r in range(0, factor.width, LANES):
        store(row.point, r, load(factor.doubles, i * factor.width + r) * load(factor.loading, r))
    ahead = (i + _ROWS_AHEAD) * factor.width
    for r in range(0, factor.width, 2 * LANES):
        prefetch_to_write(factor.doubles, ahead + r)
        prefetch_to_write(factor.carried, ahead + r)
    for r in range(0, row.pitch, 4 * LANES):
        prefetch_to_write(factor.singles, (i + _ROWS_AHEAD) * row.pitch + r)
    state = row.state
    state.request, state.nnz, state.steps, state.unconverged = GRADIENT, nnz, 0, 0
    state.smallest, state.is_kept = min(settings.smallest, settings.cap), kept
    is_settled = factor.carried[i * factor.width] == SETTLED
    if is_settled & settings.skips_settled:
        state.request, state.first_violation, state.change = DONE, 0.0, 0.0
        return
    _list_support(row, row.point)
    if settings.loss == BEFORE:
        state.request |= LOSS
    if (settings.solver == NEWTON) & (not (kept | is_settled)):
        state.request |= newton.guess_variables(row)


@routine
def advance(
    row: Row, settings: Settings, carried: Span, with_row_steps: Literal[True] | None
) -> None:
    """Hand the answered request to the row's solver, and post its next one.

    `with_row_steps` is True for the methods in `ROW_STEPS`. Where it is None, numba leaves
    them out and compiles sooner.
    """
    state = row.state
    if state.request == LOSS:
        state.request = DONE
        return
    if (state.request == CHANGE) & (state.steps == settings.max_steps):  # From `_go_on`.
        state.request, state.change = DONE, loss_change(row)
        move_to_trial(row)
        return
    if state.request & GRADIENT:
        _measure_violation(row, settings)
    if settings.solver == MU and not (settings.single_precision and settings.max_steps):
        copy_vector(row, row.sums.phi, carried)
    if state.request & GRADIENT and (
        state.steps == settings.max_steps
        or not state.violation < math.inf
        or (state.violation <= settings.tol and settings.solver != MU)
    ):
        request = DONE
    elif settings.solver == NEWTON:
        request = newton.advance(row, settings)
    elif with_row_steps is not None:
        request = _take_row_step(row, settings.solver - FIRST_ROW_STEP)
    else:
        multiply_by_phi(row)
        request = GRADIENT
    if request == GRADIENT:
        state.steps += 1
        if state.steps == settings.max_steps:
            request = DONE
    if request == DONE and settings.solver == NEWTON:
        request = _go_on(row, settings, carried)
    if request == DONE and settings.loss == AFTER:
        request = LOSS
    state.request = request
    if request & (GRADIENT | CHANGE | LOSS):
        _list_support(row, row.trial if request == CHANGE else row.point)


@inline
def clear_tally(tally: Span, pitch: int) -> None:
    for k in range(0, COLUMNS + pitch, LANES):
        store(tally, k, zero(tally))


@inline
def finish(row: Row, settings: Settings, factor: Factor, i: int, tally: Span) -> None:
    """Store row `i`, and add it to the tally."""
    for r in range(0, factor.width, LANES):
        value = load(row.point, r) * load(factor.storing, r)
        store(factor.doubles, i * factor.width + r, value)
        store(tally, COLUMNS + r, load(tally, COLUMNS + r) + value)
        if settings.single_precision:
            store(factor.singles, i * row.pitch + r, value)
    if settings.loss != NEVER:
        tally[LOGS] += row.sums.logs[1]
    if settings.solver == NEWTON:
        tally[CHANGE_OF_LOSS] += row.state.change
    tally[VIOLATION] = max(tally[VIOLATION], row.state.first_violation)
    tally[UNCONVERGED] = int(tally[UNCONVERGED]) | row.state.unconverged


@inline
def _list_support(row: Row, other: Span) -> None:
    count = 0
    for r in range(row.rank):
        row.support[count] = r
        count += row.point[r] + other[r] > 0.0
    row.state.n_support = count


@inline
def _measure_violation(row: Row, settings: Settings) -> None:
    """Find the KKT violation, which is infinite if an event has no rate."""
    worst = summed = zero(row.point)
    for r in range(0, row.rank, LANES):
        value, phi = load(row.point, r), load(row.sums.phi, r)
        scaled, gradient = value * settings.kkt_scale, 1.0 - phi
        # Each entry's violation is |min(value, gradient)|.
        miss = where_below(phi, 1.0, where_below(scaled, gradient, scaled, gradient), phi - 1.0)
        worst = where_below(worst, miss, miss, worst)
        summed = summed + value * phi
    state = row.state
    state.total = total(summed)
    state.violation = largest(worst) if state.total < math.inf else math.inf
    state.unconverged |= (state.violation > settings.tol) << state.steps
    if state.steps == 0:
        state.first_violation = state.violation


@inline
def _go_on(row: Row, settings: Settings, carried: Span) -> int:
    """End Newton's update with momentum, and predict or else request its change of the loss."""
    state = row.state
    if state.steps == 0:
        carried[0], state.change = SETTLED if state.violation <= settings.tol else 0.0, 0.0
        return DONE
    if state.n_free:
        origin = newton.start(row) if settings.relax | (carried[0] == SETTLED) else carried
        _extrapolate(row, settings.momentum, origin, carried)
    else:  # One component has the whole row.
        copy_vector(row, row.point, carried)
    if newton.has_hessian(row):
        state.change = newton.predicted_change(row)
        return DONE
    for r in range(0, row.rank, LANES):
        store(row.trial, r, load(row.point, r))
        store(row.point, r, load(newton.start(row), r))
        store(row.step, r, load(row.trial, r) - load(row.point, r))
    return CHANGE


@inline
def _extrapolate(row: Row, momentum: float, origin: Span, carried: Span) -> None:
    """Keep the row's solution in `carried`, and go on in the direction from `origin` to it.

    Falling entries shrink by a ratio, so that none reaches zero and no event loses its rate.
    """
    summed = zero(carried)
    for r in range(0, row.rank, LANES):
        value = load(row.point, r)
        shift = (value - load(origin, r)) * momentum
        store(carried, r, value)
        value = where_below(shift, 0.0, value * (value / (value - shift)), value + shift)
        store(row.point, r, value)
        summed = summed + value
    scale = row.state.total / total(summed)
    for r in range(0, row.rank, LANES):
        store(row.point, r, load(row.point, r) * scale)
