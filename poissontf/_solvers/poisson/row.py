"""The row subproblem, and the state that its solvers keep.

With the other factors fixed and their columns summing to 1, row `b` of `factor * weights` solves

    minimise  f(b) = Σ b − Σ_j x_j log(m_j)  over b ≥ 0,   where m_j = b · π_j

and `j` runs over the row's nonzeros. Its gradient is `1 − phi`, with `phi = Σ_j π_j x_j / m_j`,
and its Hessian is `Σ_j π_j π_jᵀ x_j / m_j²`.

A row solver never touches the nonzeros. It returns a *request* for sums over them and is called
again when they are ready. So one solver serves both a short row, whose Π one thread keeps in
its cache, and a heavy row, whose sums all threads share.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from poissontf._kernels import LANES, Span, inline, load, macro, padded, store, subspan

# Requests: any union of these.
DONE = 0
GRADIENT = 1  # `phi` at `point`.
HESSIAN = 2  # The Hessian at `point`, over the `free` variables.
CHANGE = 4  # Σ x log(m at `trial` / m at `point`).
LOSS = 8  # Σ x log(m at `point`).
STEP = 16  # Alone, and only if Π is kept: `descend_by_coordinates`.

# When a row's loss is reported. Before its update, it comes almost free with the first gradient.
NEVER, BEFORE, AFTER = range(3)

# Row solvers.
MEASURE = 0  # Leaves the row as it is.
MU = 1
NEWTON = 2
FIRST_ROW_STEP = 3  # The methods in `ROW_STEPS` are numbered from here.

# What NEWTON carries from one sweep to the next is a row's solution. A row that needed no step has
# no move to go on with, and carries this in its first entry instead.
SETTLED = np.inf

LEAST_CURVATURE = 1e-36  # Less may have underflowed.

LBFGS_PAIRS = 3
_VECTORS = 5 + 2 * LBFGS_PAIRS


class Settings(NamedTuple):
    """How the rows of one mode are solved. Rates are in multiples of `unit`."""

    unit: float
    kkt_scale: float  # Turns a rate into the units of the KKT violation.
    smallest: float  # The smallest nonzero value.
    cap: float = np.inf  # Larger values count as this.
    solver: int = MEASURE
    max_steps: int = 0
    tol: float = 0.0
    momentum: float = 0.0  # For NEWTON: the share of its last move by which a row goes on.
    relax: bool = False  # Whether that move is its step in this sweep, not that between solutions.
    skips_settled: bool = False  # For NEWTON: whether to leave out rows that last needed no step.
    loss: int = NEVER
    single_precision: bool = False  # Whether sums over nonzeros are taken in single precision.


_STATE_FIELDS = {
    "request": np.int64,
    "nnz": np.int64,
    "steps": np.int64,
    "backtracks": np.int64,
    "n_support": np.int64,
    "n_free": np.int64,
    "n_pairs": np.int64,
    "unconverged": np.int64,  # Bit k: the row missed the tolerance after k steps.
    "first_violation": np.float64,
    "violation": np.float64,
    "total": np.float64,  # Σ x.
    "smallest": np.float64,  # No x is smaller.
    "length": np.float64,  # The line search's multiple of `direction`.
    "slope": np.float64,  # The gradient times `step`.
    "change": np.float64,  # Of the loss, as predicted by NEWTON.
    "damping": np.float64,
    "is_kept": np.bool_,  # Whether Π is kept from one request to the next.
}
# Its size is whole cache lines, so that no two threads write to one.
STATE = np.dtype({"names": [*_STATE_FIELDS], "formats": [*_STATE_FIELDS.values()], "itemsize": 256})


class Sums(NamedTuple):
    """The answer to a request."""

    logs: Span  # For CHANGE or STEP, and for LOSS.
    phi: Span
    hessian: Span  # The lower triangle, in rows of `round_to_lanes(n_free)`.


class Row(NamedTuple):
    """A row's workspace. The vectors have an entry for each component, then zeros."""

    state: Any
    rank: int
    support: Span  # The components that are positive in `point` or `trial`.
    free: Span  # Those that the step may move.
    point: Span
    trial: Span
    step: Span  # `trial − point`.
    direction: Span
    sums: Sums
    vectors: Span  # Spare vectors, `pitch` apart, and then a spare matrix, for the solver's use.
    pitch: int
    spare_list: Span


def pitch_of(rank: int) -> int:
    """The distance between a row's vectors, and between rows of the stacked singles."""
    return padded(rank, np.float32)


def sums_size(pitch: int) -> int:
    """The doubles that `open_sums` needs."""
    return 8 + pitch + pitch * pitch


def row_size(pitch: int) -> int:
    """The doubles that `open_row` needs; it also needs `3 * pitch` integers."""
    return sums_size(pitch) + (4 + _VECTORS + pitch) * pitch


@inline
def open_sums(memory: Span, pitch: int) -> Sums:
    return Sums(
        subspan(memory, 0, 2), subspan(memory, 8, pitch), subspan(memory, 8 + pitch, pitch * pitch)
    )


@macro
def open_row(state: Any, memory: Span, lists: Span, rank: int, pitch: int) -> Row:
    rest = memory + (8 + pitch + pitch * pitch)
    return Row(
        state,
        rank,
        subspan(lists, 0, pitch),
        subspan(lists, pitch, pitch),
        subspan(rest, 0, pitch),
        subspan(rest, pitch, pitch),
        subspan(rest, 2 * pitch, pitch),
        subspan(rest, 3 * pitch, pitch),
        open_sums(memory, pitch),
        subspan(rest, 4 * pitch, (_VECTORS + pitch) * pitch),
        pitch,
        subspan(lists, 2 * pitch, pitch),
    )


@inline
def spare_matrix(row: Row) -> Span:
    return row.vectors + _VECTORS * row.pitch


@inline
def multiply_by_phi(row: Row) -> None:
    """The multiplicative step, which never raises the loss nor takes an event's rate to 0."""
    for r in range(0, row.rank, LANES):
        store(row.point, r, load(row.point, r) * load(row.sums.phi, r))


@inline
def copy_vector(row: Row, source: Span, target: Span) -> None:
    """Copy a vector that has an entry for each component."""
    for r in range(0, row.rank, LANES):
        store(target, r, load(source, r))


@inline
def move_to_trial(row: Row) -> None:
    copy_vector(row, row.trial, row.point)


@inline
def loss_change(row: Row) -> float:
    """`f(trial) − f(point)`, once CHANGE is answered; infinite or NaN if an event lost its rate."""
    growth = 0.0
    for r in range(row.rank):
        growth += row.step[r]
    change: float = growth - row.sums.logs[0]
    return change
