"""A tensor prepared for the Poisson solvers, its outliers, and the form that its models have."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import Mask, ModeView, Pool, sorted_by_mode, split_by_mode
from poissontf._solvers.poisson.mode_solver import ModeResult, ModeUpdate, ThreadedModeSolver
from poissontf._solvers.poisson.penalties import ColumnPenalty, Penalty
from poissontf._solvers.poisson.rounds import row_tasks
from poissontf._solvers.poisson.row import Settings

T = TypeVar("T")

_UNIT_SAMPLE = 10_000
_ROW_TOL = 0.5  # Of the fit's tolerance: a row solved to just that would soon miss it again.


class Model(NamedTuple):
    """Weights in the problem's unit, and factors over its rows whose columns sum to 1."""

    weights: Floats
    factors: list[Floats]

    def pick(self, components: Ints) -> Model:
        return Model(self.weights[components], [f[:, components] for f in self.factors])

    def join(self, other: Model) -> Model:
        pairs = zip(self.factors, other.factors, strict=True)
        return Model(np.concatenate([self.weights, other.weights]), [np.hstack(p) for p in pairs])


class NonzeroSummary(NamedTuple):
    """The nonzeros in summary. `sample` has every `sample_step`-th, in the order of their cells."""

    nnz: int
    total: float
    least: float
    most: float
    sample: Floats


def sample_step(nnz: int) -> int:
    """Return the distance between the nonzeros that are sampled."""
    return 1 + nnz // _UNIT_SAMPLE


class ModeSolver(Protocol):
    """What solves a mode, as `ThreadedModeSolver` does."""

    def solve(self, modes: range, update: ModeUpdate) -> list[ModeResult]: ...


class Problem:
    """A tensor prepared for fitting, without its empty slices, whose best loadings are 0.

    Solvers count in multiples of `unit`, about the data's small values (1 for ordinary counts).
    Their constants then mean the same for events, bytes and shares. They reach the nonzeros only
    through `modes` and `each_view`, so a subclass may keep those elsewhere.
    """

    penalties: Mapping[int, Penalty] = {}
    """By mode. One with a `ColumnPenalty` keeps its empty slices."""

    def __init__(
        self,
        coords: Ints,
        values: Floats,
        shape: Sequence[int],
        pool: Pool,
        mask: Mask | None = None,
        penalties: Mapping[int, Penalty] | None = None,
    ) -> None:
        self.penalties = penalties or {}
        by_mode = self.penalties.items()
        rows = {mode: each.rows for mode, each in by_mode if isinstance(each, ColumnPenalty)}
        nonzeros, slices = sorted_by_mode(coords, values, shape, pool, compact=True, rows=rows)
        self.views = split_by_mode(nonzeros, [kept.size for kept in slices])
        self.tasks = row_tasks(self.views, nonzeros)
        metrics = float(values.sum()), float(values.min()), float(values.max())
        summary = NonzeroSummary(values.size, *metrics, values[:: sample_step(values.size)])
        row_ptrs = [view.nonzeros.row_ptr for view in self.views]
        self._describe(shape, slices, row_ptrs, summary, pool, mask)

    def _describe(
        self,
        shape: Sequence[int],
        slices: list[Ints],
        row_ptrs: list[Ints],
        values: NonzeroSummary,
        pool: Pool,
        mask: Mask | None,
    ) -> None:
        self.full_shape, self.pool = tuple(shape), pool
        self.slices, self.row_ptrs = slices, row_ptrs
        self.shape, self.nnz = tuple(kept.size for kept in slices), values.nnz
        self.mask = mask.restricted(slices) if mask and (mask.blocks or mask.assignment) else None
        sample = self.some_values = np.sort(values.sample)  # In the data's units.
        first_decile = sample[sample.size // 10]
        last_decile = sample[(sample.size - 1) * 9 // 10]
        self.unit = float(max(first_decile, 1e-3 * last_decile))
        self.total, self.largest = values.total / self.unit, values.most / self.unit
        kkt_scale = self.unit / min(1.0, self.unit * self.total / self.nnz)
        # The largest value but for a few, and about the total if all were cut to that.
        n_largest = 1 + min(sample.size // 20, 9)
        self.typical_max = float(sample[max(0, sample.size - 1 - n_largest)]) / self.unit
        usual = np.minimum(sample / self.unit, self.typical_max)
        self.typical_total = float(usual.mean()) * self.nnz
        # These take no step, and only measure the model. Each method replaces some of them.
        self.settings = Settings(self.unit, kkt_scale, values.least / self.unit)
        self._modes: dict[int, ThreadedModeSolver] = {}

    @property
    def has_fixed_mode(self) -> bool:
        """Whether a factor is given, so that components can be neither changed nor sorted."""
        penalties = self.penalties.values()
        return any(isinstance(each, ColumnPenalty) and each.fixed is not None for each in penalties)

    def one_step_settings(self, tol: float) -> Settings:
        """Return the settings for one step on each row, in a fit to this tolerance."""
        return self.settings._replace(max_steps=1, tol=_ROW_TOL * tol)

    def modes(self, rank: int) -> ModeSolver:
        """What solves a mode at this rank. Only the latest rank's workspace is kept."""
        if rank not in self._modes:
            self._modes.clear()
            self._modes[rank] = ThreadedModeSolver(self.tasks, rank, self.pool)
        return self._modes[rank]

    def each_view(self, mode: int, function: Callable[..., T], *args: Any) -> list[T]:
        """`function(view, pool, *args)` for each shard of a mode's nonzeros, in order."""
        return [function(self.views[mode], self.pool, *args)]

    def row_totals(self, mode: int) -> Floats:
        """The sum of each row's values, in the problem's unit and without any cap."""
        totals = np.zeros(self.shape[mode])
        for first, own in self.each_view(mode, _row_totals):
            totals[first : first + own.size] += own
        return totals / self.unit

    def expanded(self, model: Model) -> tuple[Floats, list[Floats]]:
        """The model in the data's units and full shape."""
        factors = [np.zeros((size, model.weights.size)) for size in self.full_shape]
        for full, rows, factor in zip(factors, self.slices, model.factors, strict=True):
            full[rows] = factor
        return model.weights * self.unit, factors

    def capped(self, cap: float) -> Problem:
        """The same problem with no value above `cap` units. The two share their memory."""
        problem = copy.copy(self)
        below, cut = np.sum(self.each_view(0, _below, np.float64(cap * self.unit)), axis=0)
        problem.total = float(below / self.unit + cap * cut)
        problem.largest, problem.settings = cap, self.settings._replace(cap=cap)
        return problem


def _row_totals(view: ModeView, _: Pool) -> tuple[int, Floats]:
    row_ptr = view.nonzeros.row_ptr
    totals, has_events = np.zeros(view.n_rows), np.diff(row_ptr) > 0
    totals[has_events] = np.add.reduceat(view.stored, row_ptr[:-1][has_events])
    return view.first_row, totals


def _below(view: ModeView, _: Pool, limit: np.float64) -> tuple[float, int]:
    """The sum of the values up to a limit, and the number above it."""
    is_cut = view.stored > limit
    return float(view.stored.sum(dtype=np.float64, where=~is_cut)), int(is_cut.sum())


def with_outliers_capped(problem: Problem, rank: int) -> Problem:
    """Return the problem with outliers capped, if any count outweighs an average component.

    Every component that gets a share of such a cell shrinks onto it, and the copies then satisfy
    the KKT conditions. So the components find their places on capped counts, and
    `restore_outliers` hands what was cut off to just one of them.
    """
    has_outlier = problem.largest > max(problem.typical_total / rank, 10 * problem.typical_max)
    return problem.capped(problem.typical_max) if has_outlier and rank > 1 else problem


def with_outliers_reduced(problem: Problem) -> Problem:
    """Return the problem with outliers that still earn a component, but cause no rounding loss."""
    return (
        problem.capped(problem.typical_total)
        if problem.largest > problem.typical_total
        else problem
    )


def restore_outliers(model: Model, capped: Problem, problem: Problem) -> Model:
    """Add what was cut from each cell to the component with the highest rate there."""
    if capped is problem:
        return model
    found = problem.each_view(0, _above, np.float64(capped.largest * problem.unit))
    cells, values = map(np.concatenate, zip(*found, strict=True))
    rows, excess = cells.T, values / problem.unit - capped.largest
    loadings = [factor[row] for factor, row in zip(model.factors, rows, strict=True)]
    rates = model.weights * np.prod(loadings, axis=0)
    winners = rates.argmax(axis=1)
    weights = model.weights + np.bincount(winners, excess, len(model.weights))
    factors = []
    for factor, row in zip(model.factors, rows, strict=True):
        counts = factor * model.weights
        np.add.at(counts, (row, winners), excess)
        factors.append(np.divide(counts, weights, out=factor.copy(), where=weights > 0.0))
    return Model(weights, factors)


def _above(view: ModeView, _: Pool, limit: np.float64) -> tuple[Ints, Floats]:
    positions = np.flatnonzero(view.stored > limit)
    return view.cells(positions), view.stored[positions].astype(np.float64)
