"""Joins a start, a method and the driver into one least-squares fit."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from poissontf._kernels import Array, OutOfTimeError, Tensor, balanced, normalised
from poissontf._solvers.common import (
    LEAST_TOLERANCE,
    Driver,
    FitInfo,
    Fitting,
    Model,
    Options,
    Starts,
    at_once,
    by_columns,
    by_groups,
    split,
)
from poissontf._solvers.cp.algebraic import by_eigenvectors
from poissontf._solvers.cp.blocks import BlockDescent
from poissontf._solvers.cp.degeneracy import diverging
from poissontf._solvers.cp.leading import CANDIDATES, strongest
from poissontf._solvers.cp.penalised import PenalisedDescent, Penalties
from poissontf._solvers.cp.phases import CORE, SWEEPS, WHOLE, PhasedDescent, Plan, aimed
from poissontf._solvers.cp.symmetric import SymmetricDescent, symmetric_model, symmetric_start

BLOCK_METHODS = ("als", "hals", "qals")
METHODS = ("auto", *BLOCK_METHODS, "lm", "dgn")

_MOST_STARTS, _MANY_STEPS = 5, 1000


class Settings(NamedTuple):
    """What to fit. With `scales_tol` the tolerance follows the misfit, in place of the options'."""

    rank: int
    nonnegative: bool = False
    scales_tol: bool = False
    is_complex: bool = False
    symmetric: bool = False
    line_search: str = "none"
    group_size: int | None = None
    penalties: Penalties | None = None
    refine: bool = True


def fit_tensor(
    tensor: Tensor, size: float, settings: Settings, options: Options, start: Model | None = None
) -> tuple[Array, list[Array], FitInfo]:
    """Fit `size` times the tensor. Columns have length 1; the heaviest component comes first."""
    family = _Family(tensor, size, settings, options)
    point, info = Starts(family, options, tensor.pool).run(start)
    return *family.model(point), info


class _Family:
    """A `Family`."""

    def __init__(self, tensor: Tensor, size: float, settings: Settings, options: Options) -> None:
        self._tensor, self._settings, self._options = tensor, settings, options
        self._size, self.unit = size, size * size
        is_exact = {"lm": True, "dgn": False}.get(options.method)
        tol = None if settings.scales_tol else options.tol
        self._plan = Plan(tensor, settings.rank, settings.nonnegative, is_exact, tol)

    def model(self, point: Array) -> tuple[Array, list[Array]]:
        if self._settings.symmetric:
            weights, factors = symmetric_model(point, len(self._tensor.shape))
        else:
            weights, factors = normalised(split(point, self._tensor.shape))
        return weights * self._size, factors

    def tolerance(self, misfit: float) -> float:
        return self._plan.tolerance(misfit)

    def wants_more(self, starts: int, point: Array, best: FitInfo) -> bool:
        """Small problems get more starts while the best diverges, or is short of the noise."""
        is_free = self._options.method == "auto" and self._settings.penalties is None
        has_ended = best.stop_reason != "max_iter" or best.iterations >= _MANY_STEPS
        if not (is_free and has_ended and starts < _MOST_STARTS):
            return False
        if self._plan.is_small and diverging(*self.model(point), best.objective).any():
            return True
        with suppress(OutOfTimeError), Driver(self._options, self._tensor.pool).time_limit():
            return self._plan.is_short_of_noise(best.objective / self.unit)
        return False

    def descent(
        self, number: int, rng: np.random.Generator, start: Model | None, warms_up: bool
    ) -> Fitting:
        tensor, settings, method = self._tensor, self._settings, self._options.method
        point, nonnegative = self._first_point(rng, start), settings.nonnegative
        if method == "auto" and number % 2 and (found := self._algebraic(rng)) is not None:
            point, start = found, (np.ones(settings.rank), split(found, tensor.shape))
        is_open = method == "auto" and warms_up and start is None and not settings.symmetric
        if is_open and settings.rank == 1 and (found := self._strongest(rng)) is not None:
            point = found
        if settings.symmetric:
            point = self._freely_fitted(point) if warms_up and start is None else point
            first = symmetric_start(tensor, split(point, tensor.shape)[-1], nonnegative)
            return SymmetricDescent(tensor, first, nonnegative)
        if (penalties := settings.penalties) is not None:
            penalties = penalties._replace(sparsity=penalties.sparsity / self._size)
            point = self._freely_fitted(point) if warms_up and start is None else point
            return PenalisedDescent(tensor, point, penalties, nonnegative)
        if method in BLOCK_METHODS:
            exact = by_groups(settings.group_size, tensor.pool) if nonnegative else at_once
            update = by_columns(nonnegative) if method == "hals" else exact
            return BlockDescent(tensor, point, update, nonnegative, settings.line_search)
        return PhasedDescent(self._plan, self._phases(method, start is None), point, start is None)

    def _algebraic(self, rng: np.random.Generator) -> Array | None:
        if not self._plan.can_compress:
            return None
        core = self._plan.compressed.core
        factors = by_eigenvectors(core.array * core.scale, self._settings.rank, rng)
        if factors is None or not all(factor.any(axis=0).all() for factor in factors):
            return None
        return self._plan.compressed.expanded(np.vstack(balanced(1.0, factors)))

    def _strongest(self, rng: np.random.Generator) -> Array | None:
        candidates = split(self._random(rng, CANDIDATES), self._tensor.shape)
        with suppress(OutOfTimeError), Driver(self._options, self._tensor.pool).time_limit():
            return strongest(self._tensor, candidates, self._settings.nonnegative)
        return None

    def _phases(self, method: str, is_random: bool) -> list[str]:
        if method == "dgn" and self._plan.can_compress:
            return [CORE, WHOLE] if self._settings.refine else [CORE]
        if method != "auto" or not is_random or self._settings.rank == 1:
            return [WHOLE]
        if self._plan.starts_compressed:
            return [CORE, WHOLE] if self._plan.gains_by_compression else [CORE, SWEEPS, WHOLE]
        # Sweeps save time but lead to worse minima, most of all with a rank above every size.
        skips_sweeps = self._plan.is_small or self._settings.rank > max(self._tensor.shape)
        return [WHOLE] if skips_sweeps and not self._settings.nonnegative else [SWEEPS, WHOLE]

    def _freely_fitted(self, point: Array) -> Array:
        """A rough plain fit. From a random point, ties or penalties would lose components."""
        phases = self._phases("auto", True)
        if self._settings.symmetric:  # Sweeps would put several components on one heavy pattern.
            phases = [phase for phase in phases if phase != SWEEPS]
        descent = PhasedDescent(self._plan, phases, point, True)
        with suppress(OutOfTimeError), Driver(self._options, self._tensor.pool).time_limit():
            for _ in range(100):
                if descent.sweep().kkt <= max(1e-3 * descent.misfit, LEAST_TOLERANCE):
                    break
        return descent.point

    def _random(self, rng: np.random.Generator, rank: int) -> Array:
        settings, sizes = self._settings, (sum(self._tensor.shape), rank)
        point: Array = rng.random(sizes) if settings.nonnegative else rng.standard_normal(sizes)
        return point + 1j * rng.standard_normal(sizes) if settings.is_complex else point

    def _first_point(self, rng: np.random.Generator, start: Model | None) -> Array:
        shape, settings = self._tensor.shape, self._settings
        point = self._random(rng, settings.rank)
        turns = start is None and self._plan.is_small and not settings.nonnegative
        point = aimed(self._tensor, point, turns)
        if start is None:
            return point
        given = np.vstack(balanced(start[0] / self._size, start[1]))
        is_live = np.all([factor.any(axis=0) for factor in split(given, shape)], axis=0)
        return np.where(is_live, given, 0.01 ** (1 / len(shape)) * point)
