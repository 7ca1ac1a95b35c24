"""A tensor prepared for the Poisson solvers, and the form in which they hand models around."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import Mask, ModeView, Pool, Shares, mode_views
from poissontf._solvers.poisson.rounds import Stacks
from poissontf._solvers.poisson.row import Settings
from poissontf._solvers.poisson.threads import Outcome, ThreadedModes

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


class Values(NamedTuple):
    """The nonzeros in summary. `sample` has every `sample_step`-th, in the order of their cells."""

    nnz: int
    total: float
    least: float
    most: float
    sample: Floats


def sample_step(nnz: int) -> int:
    """See `Values`."""
    return 1 + nnz // _UNIT_SAMPLE


class Modes(Protocol):
    """What solves a mode, as `ThreadedModes` does."""

    def solve(
        self, mode: int, stacks: Stacks, scales: Floats, settings: Settings, shares: Shares | None
    ) -> Outcome: ...


class Problem:
    """A tensor prepared for fitting, without its empty slices, whose best loadings are 0.

    Solvers count in multiples of `unit`, about the data's small values (1 for ordinary counts).
    Their constants then mean the same for events, bytes and shares. They reach the nonzeros only
    through `modes` and `each_view`, so a subclass may keep those elsewhere.
    """

    def __init__(
        self,
        coords: Ints,
        values: Floats,
        shape: Sequence[int],
        pool: Pool,
        mask: Mask | None = None,
    ) -> None:
        self.views, slices = mode_views(coords, values, shape, pool, compact=True)
        figures = float(values.sum()), float(values.min()), float(values.max())
        summary = Values(values.size, *figures, values[:: sample_step(values.size)])
        self._describe(
            shape, slices, [view.nonzeros.row_ptr for view in self.views], summary, pool, mask
        )

    def _describe(
        self,
        shape: Sequence[int],
        slices: list[Ints],
        row_ptrs: list[Ints],
        values: Values,
        pool: Pool,
        mask: Mask | None,
    ) -> None:
        self.full_shape, self.slices, self.row_ptrs, self.pool = (
            tuple(shape),
            slices,
            row_ptrs,
            pool,
        )
        self.shape, self.nnz = tuple(kept.size for kept in slices), values.nnz
        self.mask = mask.restricted(slices) if mask and (mask.blocks or mask.lattice) else None
        sample = np.sort(values.sample)
        self.unit = float(
            max(sample[sample.size // 10], 1e-3 * sample[(sample.size - 1) * 9 // 10])
        )
        self.total, self.largest = values.total / self.unit, values.most / self.unit
        kkt_scale = self.unit / min(1.0, self.unit * self.total / self.nnz)
        # The largest value but for a few, and about the total if all were cut to that.
        self.usual_top = (
            float(sample[max(0, sample.size - 2 - min(sample.size // 20, 9))]) / self.unit
        )
        usual = np.minimum(sample / self.unit, self.usual_top)
        self.usual_total = float(usual.mean()) * self.nnz
        self.measuring = Settings(self.unit, kkt_scale, values.least / self.unit)
        self._modes: dict[int, ThreadedModes] = {}

    def stepping(self, tol: float) -> Settings:
        """One step for each row, in a fit to this tolerance."""
        return self.measuring._replace(max_steps=1, tol=_ROW_TOL * tol)

    def modes(self, rank: int) -> Modes:
        """What solves a mode at this rank. Only the latest rank's workspace is kept."""
        if rank not in self._modes:
            self._modes.clear()
            self._modes[rank] = ThreadedModes(self.views, rank, self.pool)
        return self._modes[rank]

    def each_view(self, mode: int, function: Callable[..., T], *args: Any) -> list[T]:
        """`function(view, pool, *args)` for each stretch of a mode's nonzeros, in order."""
        return [function(self.views[mode], self.pool, *args)]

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
        problem.largest, problem.measuring = cap, self.measuring._replace(cap=cap)
        return problem


def _below(view: ModeView, _: Pool, limit: np.float64) -> tuple[float, int]:
    """The sum of the values up to a limit, and the number above it."""
    is_cut = view.stored > limit
    return float(view.stored.sum(dtype=np.float64, where=~is_cut)), int(is_cut.sum())
