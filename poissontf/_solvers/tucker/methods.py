"""Joins a start, a method and the driver into one least-squares Tucker fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from poissontf._kernels import Array, Dense, OutOfTimeError, Sparse, serial_blas, slice_sums
from poissontf._solvers.common import (
    Data,
    Driver,
    FitInfo,
    Fitting,
    Model,
    Options,
    Starts,
    at_once,
    by_columns,
    by_groups,
    fit_pool,
    magnitude,
    orthonormal,
)
from poissontf._solvers.cp import Penalties
from poissontf._solvers.tucker import core_update
from poissontf._solvers.tucker.blocks import BlockDescent, CoreUpdate
from poissontf._solvers.tucker.damped import DampedDescent
from poissontf._solvers.tucker.layout import Layout, Tucker, in_order, with_unit_columns
from poissontf._solvers.tucker.orthogonal import OrthogonalDescent, canonical
from poissontf._solvers.tucker.penalised import PenalisedDescent
from poissontf._solvers.tucker.sampling import from_fibres
from poissontf._solvers.tucker.start import anchored, with_core
from poissontf._solvers.tucker.truncation import Truncation, bases

METHODS = ("auto", "hosvd", "hooi", "hals", "qals", "lm")
ORTHOGONAL = ("hosvd", "hooi")

_FEW_UNKNOWNS, _MOST_UNKNOWNS = 1000, 8000
_WARM_UP = 100
_LEAST_TOLERANCE = 1e-10  # Spare ranks let columns coincide, which costs an exact fit two digits.


class Settings(NamedTuple):
    """What to fit. With `scales_tol` the tolerance follows the misfit, in place of the options'."""

    truncation: Truncation
    check: Callable[[Sequence[int], bool], None] | None = None  # Told what `bases` chose.
    nonnegative: bool = False
    scales_tol: bool = False
    penalties: Penalties | None = None
    core_sparsity: float = 0.0
    sample: float | None = None


def solve(
    data: Data, settings: Settings, options: Options, start: Model | None = None
) -> tuple[Array, list[Array], FitInfo]:
    """Columns have length 1, and come by the norm of their slices of the core."""
    with fit_pool(options) as pool, serial_blas(), np.errstate(all="ignore"):
        size = magnitude(data)
        family = _Family(data.contiguous().tensor(pool, 1 / size), size, settings, options, start)
        point, info = Starts(family, options, pool).run(start)
        return *family.model(point), info


class _Family:
    """A `Family`."""

    def __init__(
        self,
        tensor: Dense | Sparse,
        size: float,
        settings: Settings,
        options: Options,
        start: Model | None,
    ) -> None:
        self._tensor, self._settings, self._options = tensor, settings, options
        self._size, self.unit = size, size * size
        self._rng = np.random.default_rng(options.seed)
        self._plan = settings.truncation._replace(is_rough=options.method != "hosvd")
        found = (list(start[1]), False) if start else bases(tensor, self._plan, self._rng)
        self._bases, falls_short = found
        self._layout = Layout(self._bases)
        if settings.check:
            settings.check([basis.shape[1] for basis in self._bases], falls_short)
        if options.method == "lm" and self._layout.size > _MOST_UNKNOWNS:
            raise ValueError(
                f"The method lm would solve for {self._layout.size:,} unknowns in each step, and "
                f'its limit is {_MOST_UNKNOWNS:,}. Use method="auto".'
            )

    def model(self, point: Array) -> Tucker:
        core, factors = self._layout.split(point)
        if not self._settings.nonnegative:
            return canonical(core * self._size, factors)
        core, factors = with_unit_columns(core, factors)
        norms = [slice_sums(core * core, mode) for mode in range(core.ndim)]
        return in_order(core * self._size, factors, norms)

    def tolerance(self, misfit: float) -> float:
        if not self._settings.scales_tol:
            return self._options.tol
        if self._options.method == "hosvd":
            return math.inf
        return max((1e-3 if self._settings.nonnegative else 1e-5) * misfit, _LEAST_TOLERANCE)

    def wants_more(self, starts: int, point: Array, best: FitInfo) -> bool:
        return False

    def descent(
        self, number: int, rng: np.random.Generator, start: Model | None, warms_up: bool
    ) -> Fitting:
        tensor, settings, method = self._tensor, self._settings, self._options.method
        is_first = number == 0
        factors = self._bases if is_first else [rng.random(a.shape) for a in self._bases]
        if method in ORTHOGONAL or (method == "auto" and not settings.nonnegative):
            if start or not is_first:
                factors = [orthonormal(a - 0.5 * (not is_first)) if a.size else a for a in factors]
            return OrthogonalDescent(tensor, factors, is_final=method == "hosvd")
        first = self._first(factors, is_first, warms_up) if start is None else self._given(*start)
        if (penalties := settings.penalties) is not None:
            first = self._warmed(tensor, first) if warms_up and start is None else first
            penalties = penalties._replace(sparsity=penalties.sparsity / self._size)
            return PenalisedDescent(tensor, first, penalties, settings.core_sparsity / self._size)
        blocks = self._blocks(tensor, first)
        if method == "lm":
            return DampedDescent(tensor, first, settings.nonnegative, None)
        if method == "auto" and self._layout.size <= _FEW_UNKNOWNS:
            return DampedDescent(tensor, first, settings.nonnegative, blocks)
        return blocks

    def _first(self, factors: Sequence[Array], are_bases: bool, warms_up: bool) -> Tucker:
        tensor, nonnegative, share = self._tensor, self._settings.nonnegative, self._settings.sample
        if are_bases and share is not None and warms_up:
            update = by_groups(None, tensor.pool) if nonnegative else at_once
            if found := from_fibres(tensor, factors, share, self._fit_block, update, self._rng):
                return with_core(tensor, found, nonnegative)
        columns = list(map(anchored, factors)) if are_bases and nonnegative else factors
        return with_core(tensor, columns, nonnegative)

    def _fit_block(self, block: Dense | Sparse) -> Tucker:
        factors = bases(block, Truncation([a.shape[1] for a in self._bases]), self._rng)[0]
        nonnegative = self._settings.nonnegative
        columns = list(map(anchored, factors)) if nonnegative else factors
        return self._warmed(block, with_core(block, columns, nonnegative))

    def _given(self, core: Array, factors: Sequence[Array]) -> Tucker:
        columns = [np.where(a.any(axis=0), a, 1e-9 / len(a)) for a in factors]
        if not core.any():
            return with_core(self._tensor, columns, self._settings.nonnegative)
        return with_unit_columns(core / self._size, columns)

    def _warmed(self, tensor: Dense | Sparse, start: Tucker) -> Tucker:
        """A rough plain fit."""
        descent = self._blocks(tensor, start)
        with suppress(OutOfTimeError), Driver(self._options, tensor.pool).time_limit():
            for _ in range(_WARM_UP):
                if descent.sweep().kkt <= max(1e-3 * descent.misfit, _LEAST_TOLERANCE):
                    break
        return Layout(start[1]).split(descent.point)

    def _blocks(self, tensor: Dense | Sparse, start: Tucker) -> BlockDescent:
        pool, nonnegative = tensor.pool, self._settings.nonnegative
        update = by_columns(nonnegative)
        own: CoreUpdate = partial(core_update.core_by_entries, pool=pool)
        if not nonnegative:
            own = core_update.core_at_once
        elif self._options.method == "qals":
            update = by_groups(None, pool)
            if math.prod(a.shape[1] or 1 for a in start[1]) <= core_update.MOST_EXACT_ENTRIES:
                own = partial(core_update.core_exactly, pool=pool)
        return BlockDescent(tensor, start, update, own, nonnegative)
