"""A descent in phases: Gauss-Newton on a compressed tensor, block sweeps, and steps on all."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._kernels import Array, Dense, Tensor, balanced, gram, product_without
from poissontf._solvers.common import (
    LEAST_TOLERANCE,
    Figures,
    Fitting,
    State,
    TrustRegion,
    at_once,
    by_columns,
    hosvd,
    refined,
    split,
)
from poissontf._solvers.cp.blocks import BlockDescent
from poissontf._solvers.cp.gramian import exact_unknowns
from poissontf._solvers.cp.squares import LeastSquares

SWEEPS, CORE, WHOLE = "sweeps", "core", "whole"

_EXACT_UNKNOWNS = 1300  # Rank 20 at order 3.
_FIRST_DAMPING = 3.0  # Bold first steps lead into minima in which two components cancel.
_MOSTLY = 0.75  # Of the squared norm. A core that holds less has lost parts in the noise.
_SLOW = 0.01  # A phase ends when some sweeps lower the objective by no more than this share.


class Compressed(NamedTuple):
    """A tensor's truncated multilinear SVD, and the part of the objective that this leaves out."""

    core: Dense
    bases: list[Array | None]
    lost: float

    def reduced(self, factors: Sequence[Array]) -> Array:
        pairs = zip(self.bases, factors, strict=True)
        return np.vstack(balanced(1.0, [a if u is None else u.conj().T @ a for u, a in pairs]))

    def expanded(self, point: Array) -> Array:
        pairs = zip(self.bases, split(point, self.core.shape), strict=True)
        return np.vstack([a if u is None else u @ a for u, a in pairs])


def aimed(tensor: Tensor, point: Array, turns: bool = True) -> Array:
    """A random point at the data's size; and if it `turns`, with each component's better sign.

    One of the wrong sign would have to pass through 0, where it may stick.
    """
    factors = split(point, tensor.shape)
    if turns:
        overlaps = tensor.mttkrp([a.conj() for a in factors], 0) * factors[0].conj()
        factors[0] = factors[0] * np.where(overlaps.sum(axis=0).real < 0, -1, 1)
    energy = product_without([gram(factor) for factor in factors]).sum().real
    return np.vstack(balanced(math.sqrt(tensor.squared_norm / energy), factors))


def _led(core: Dense, point: Array) -> Array:
    """The first component takes the core's largest cell, and the others start small.

    A strong component then holds up no weak one, and those take up signal before noise.
    """
    cell = np.unravel_index(np.abs(core.array).argmax(), core.shape)
    largest = core.array[cell] * core.scale
    rest = math.sqrt(max(1 - abs(largest) ** 2 / core.squared_norm, 1e-4))
    weights = np.full(point.shape[1], 0.3 * rest, point.dtype)
    factors = split(point.copy(), core.shape)
    for factor, row in zip(factors, cell, strict=True):
        factor[:, 0] = np.arange(len(factor)) == row
    weights[0] = largest
    return np.vstack(balanced(weights, factors))


class Plan:
    """What the descents of one fit share. `is_exact` picks the kind of step; None is by cost."""

    def __init__(
        self,
        tensor: Tensor,
        rank: int,
        nonnegative: bool,
        is_exact: bool | None,
        tol: float | None,
    ) -> None:
        self.tensor, self.rank, self.nonnegative = tensor, rank, nonnegative
        self._is_exact, self._tol = is_exact, tol

    def tolerance(self, misfit: float) -> float:
        """By default stricter for a close fit, whose last gains hide in swamps and not in noise."""
        if self._tol is not None:
            return self._tol
        return max(1e-4 * misfit**2, 1e-6 * misfit, LEAST_TOLERANCE)

    def is_short_of_noise(self, value: float) -> bool:
        """Whether a fit of low rank is clearly worse than the compressed tensor allows.

        For a close fit it is enough that it leaves more in the core than noise would, whose size
        is that of what compression discards.
        """
        share, shape = value / self.tensor.squared_norm, self.tensor.shape
        is_cheap = len(shape) > 2 and exact_unknowns(shape, self.rank) <= _EXACT_UNKNOWNS
        if not (is_cheap and self.rank > 1 and self.can_compress and share > 1e-13):
            return False
        if (cells := math.prod(shape)) > 10**5 and not self.gains_by_compression:
            return False
        kept, lost = math.prod(self.compressed.core.shape), self.compressed.lost
        return value > lost * (1 + 3 * kept / max(cells - kept, 1) + (share > 1e-4))

    @property
    def step_cost(self) -> float:
        """That of a Gauss-Newton step, roughly, in sweeps."""
        shape, solves = self.tensor.shape, 3 if self.nonnegative else 1
        work = 30.0 * sum(shape) * self.rank
        if self._solves_exactly(shape):
            work += exact_unknowns(shape, self.rank) ** 3 / (6 * self.rank)
        return 1 + solves * work / self.tensor.work

    @property
    def is_small(self) -> bool:
        """Whether a hundred steps take about a second at most."""
        return self.tensor.work <= 10**6 and exact_unknowns(self.tensor.shape, self.rank) <= 400

    @property
    def can_compress(self) -> bool:
        """A basis has signs, so the core's factors could not be kept nonnegative."""
        return isinstance(self.tensor, Dense) and not self.nonnegative

    @property
    def starts_compressed(self) -> bool:
        """In heavy noise too, where singular vectors find parts that a random start misses."""
        cells, shape = math.prod(self.tensor.shape), self.tensor.shape
        is_cheap = max(min(size, cells // size) for size in shape) ** 3 <= 5 * cells * self.rank
        is_cheap &= exact_unknowns(shape, self.rank) <= _EXACT_UNKNOWNS and not self.is_small
        return self.gains_by_compression or (is_cheap and self._shrinks)

    @property
    def _shrinks(self) -> bool:
        shape = self.tensor.shape
        return self.can_compress and math.prod(shape) >= 4 * math.prod(
            min(n, self.rank) for n in shape
        )

    @functools.cached_property
    def gains_by_compression(self) -> bool:
        """Whether it loses little. Evenly spaced slices tell that at a small part of the cost."""
        shape, tensor = self.tensor.shape, self.tensor
        if not (isinstance(tensor, Dense) and self._shrinks):
            return False
        spaced = tuple(slice(None, None, max(size // (3 * self.rank + 10), 1)) for size in shape)
        sample = tensor.array[spaced] * tensor.scale
        core = hosvd(sample, [self.rank] * len(shape), tensor.pool)[0]
        # At a high rank, sweeps are cheap beside any Gauss-Newton step.
        least = _MOSTLY if exact_unknowns(shape, self.rank) <= _EXACT_UNKNOWNS else 0.999
        return bool(np.linalg.norm(core) ** 2 > least * np.linalg.norm(sample) ** 2)

    @functools.cached_property
    def compressed(self) -> Compressed:
        tensor: Dense = self.tensor  # type: ignore[assignment]
        array, ranks = tensor.array, [self.rank] * len(tensor.shape)
        values, bases = hosvd(array, ranks, tensor.pool)
        if np.linalg.norm(values * tensor.scale) ** 2 < _MOSTLY * tensor.squared_norm:
            values, bases = refined(array, bases, tensor.pool)
        core = Dense(values, tensor.pool, tensor.scale)
        lost = (tensor.squared_norm - core.squared_norm) / 2
        return Compressed(core, bases, lost if lost > 1e-14 * tensor.squared_norm else 0.0)

    def _solves_exactly(self, shape: Sequence[int]) -> bool:
        """With bounds, each row has a block of its own, and a step takes several solves."""
        if self._is_exact is not None:
            return self._is_exact
        unknowns = exact_unknowns(shape, self.rank)
        if self.nonnegative:
            return unknowns <= _EXACT_UNKNOWNS / 2 and sum(shape) * self.rank**4 <= 1e8
        return unknowns <= _EXACT_UNKNOWNS

    def begin(self, phase: str, point: Array, is_random: bool = False) -> Fitting:
        tensor = self.tensor
        if phase == SWEEPS:
            update = by_columns(True) if self.nonnegative else at_once
            return BlockDescent(tensor, point, update, self.nonnegative, "plain")
        if phase == CORE:
            tensor, point = (
                self.compressed.core,
                self.compressed.reduced(split(point, tensor.shape)),
            )
            if is_random:
                point = aimed(tensor, point)
                point = point if self.gains_by_compression else _led(tensor, point)
        objective = LeastSquares(tensor, self._solves_exactly(tensor.shape))
        return TrustRegion(
            objective, point, tensor.shape, self.nonnegative, tensor.pool, damping=_FIRST_DAMPING
        )


class PhasedDescent:
    """A `Fitting`. If the last phase is the core's, the violation is that of the core."""

    def __init__(self, plan: Plan, phases: Sequence[str], point: Array, is_random: bool) -> None:
        self._is_random = is_random
        self._plan, self._later, self._first = plan, list(phases), point
        self._phase: str | None = None
        self._own: Fitting = plan.begin(WHOLE, point)  # It measures a fit that took no sweep.
        self._values: list[float] = []
        self._is_over, self.misfit = True, 1.0

    @property
    def point(self) -> Array:
        own = self._own.point
        return self._plan.compressed.expanded(own) if self._phase == CORE else own

    def state(self) -> State:
        kept = self._phase, tuple(self._later), tuple(self._values), self._is_over, self.misfit
        return {"phases": kept, "own": self._own.state()}

    def resume(self, state: State) -> None:
        phase, later, values, self._is_over, self.misfit = state["phases"]
        self._phase, self._later, self._values = phase, list(later), list(values)
        self._own = self._plan.begin(phase, self._first)
        self._own.resume(state["own"])

    def sweep(self) -> Figures:
        if self._is_over and self._later:
            self._advance()
        figures = self._own.sweep()
        self._values.append(figures.objective)
        figures = self._whole(figures)
        self._is_over = figures.kkt <= self._plan.tolerance(self.misfit) or self._is_slow()
        return figures

    def settle(self) -> Figures:
        if self._phase != CORE or not self._later:
            return self._whole(self._own.settle())
        whole = self._plan.begin(WHOLE, self.point)
        self.misfit = whole.misfit
        return whole.settle()

    def _advance(self) -> None:
        phase, *later = self._later
        self._own = self._plan.begin(phase, self.point, self._is_random)
        self._phase, self._later, self._values = phase, later, []

    def _whole(self, figures: Figures) -> Figures:
        self.misfit = self._own.misfit
        if self._phase != CORE:
            return figures
        core, _, lost = self._plan.compressed
        self.misfit = min(1.0, math.sqrt(self.misfit**2 + 2 * lost / core.squared_norm))
        return Figures(figures.objective + lost, figures.kkt)

    def _is_slow(self) -> bool:
        values, window, gain = self._values, 10, _SLOW
        if self._phase == SWEEPS:
            if len(self._plan.tensor.shape) == 2:  # A matrix's minima are flat, which slows steps.
                return len(values) >= 500
            if len(values) >= min(5 * self._plan.step_cost**2, 30 * self._plan.step_cost, 150):
                return True
            window, gain = 3, _SLOW / self._plan.step_cost**2
        return len(values) > window and values[-1 - window] - values[-1] <= gain * values[-1]
