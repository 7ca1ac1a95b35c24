"""Nonnegative HALS with the penalties of CP, in which a column's weight is its slice's norm.

The columns keep the length 1, so no rescaling evades a penalty.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, Dense, Sparse, along, gram, slice_sums, times_all
from poissontf._solvers.common import Figures, Resumable, inner
from poissontf._solvers.cp import Column, Penalties
from poissontf._solvers.tucker.core_update import core_by_entries
from poissontf._solvers.tucker.layout import Layout, Tucker, joined, with_unit_columns
from poissontf._solvers.tucker.squares import TuckerSquares, mixing


def on_sphere(goal: Array) -> Array:
    """The nonnegative column of length 1 that has the largest inner product with `goal`."""
    column: Array = np.maximum(goal, 0.0)
    if not column.any():
        column[goal.argmax()] = 1.0
    column /= column.max()
    return column / math.sqrt(column @ column)


class PenalisedDescent(Resumable):
    """A `Fitting`. `core_sparsity` is the price of the sum of the core's entries."""

    _KEPT = ("point", "misfit")

    def __init__(
        self, tensor: Dense | Sparse, start: Tucker, penalties: Penalties, core_sparsity: float
    ) -> None:
        self._tensor, self._layout = tensor, Layout(start[1])
        self._penalties, self._core_sparsity = penalties, core_sparsity
        self.point, self.misfit = joined(*with_unit_columns(*start)), 1.0

    def sweep(self) -> Figures:
        core, factors = self._layout.split(self.point.copy())
        grams = list(map(gram, factors))
        for projection in self._tensor.projections(factors, self._layout.modes):
            mode = projection.mode
            matrix, target = mixing(core, grams, mode), projection.against(core)
            self._update(factors[mode], mode, matrix, target, _norms(core, mode))
            grams[mode] = gram(factors[mode])
            ridge = self._charges(core, factors)[1]
            gradient = times_all(core, grams) - projection.core(factors[mode])
            gradient += ridge * core + self._core_sparsity
            core = core_by_entries(grams, gradient, core, self._tensor.pool, ridge)
        self.point = joined(core, factors)
        return self.settle()

    def settle(self) -> Figures:
        local = TuckerSquares(self._tensor, self._layout, self.point)
        (core, factors), parts = self._layout.split(self.point), (local.gradient, local.diagonal)
        (slope, slopes), (curvature, curvatures) = map(self._layout.split, parts)
        charge, ridge = self._charges(core, factors)
        slope += ridge * core + self._core_sparsity
        curvature += ridge
        for mode in self._layout.modes:
            u, w = factors[mode], _norms(core, mode)
            sparsity, decorrelation, smoothness = (each[mode] for each in self._penalties)
            slopes[mode] += w * (sparsity + decorrelation * ((u @ w)[:, None] - u * w))
            slopes[mode] += smoothness * w * w * _bending(u)
            slopes[mode] -= u * np.sum(u * slopes[mode], axis=0)  # Along the sphere.
            curvatures[mode] += 6 * smoothness * w * w
        value, local.energy = local.value + charge, self._tensor.squared_norm
        self.misfit = min(1.0, math.sqrt(2 * value / local.energy))
        return Figures(value, local.figures(nonnegative=True).kkt)

    def _charges(self, core: Array, factors: Sequence[Array]) -> tuple[float, Array]:
        """The penalties' sum; and the ridge on the core that touches them there, from above."""
        charge, ridge = self._core_sparsity * float(core.sum()), np.zeros(core.shape)
        for mode in self._layout.modes:
            u, w = factors[mode], _norms(core, mode)
            sparsity, decorrelation, smoothness = (each[mode] for each in self._penalties)
            linear = sparsity * u.sum(axis=0)
            pairs = decorrelation * (gram(u) * (1 - np.eye(len(w)))) @ w
            squares = smoothness * w * np.sum(np.diff(u, 2, axis=0) ** 2, axis=0)
            charge += inner(w, linear + (pairs + squares) / 2)
            ridge += along((linear + pairs + squares) / np.maximum(w, 1e-100), mode, core.ndim)
        return charge, ridge

    def _update(self, u: Array, mode: int, matrix: Array, target: Array, w: Array) -> None:
        sparsity, decorrelation, smoothness = (each[mode] for each in self._penalties)
        matrix = (matrix + decorrelation * np.outer(w, w)) * (1 - np.eye(len(w)))
        for r in np.flatnonzero(w > 1e-100):
            goal = (target[:, r] - u @ matrix[r]) / w[r] ** 2 - sparsity / w[r]
            u[:, r] = _smooth_column(goal, smoothness, u[:, r]) if smoothness else on_sphere(goal)


def _norms(core: Array, mode: int) -> Array:
    norms: Array = np.sqrt(slice_sums(core * core, mode))
    return norms


def _bending(columns: Array) -> Array:
    """The gradient of half the squared second differences."""
    if len(columns) < 3:
        return np.zeros_like(columns)
    edges = [(2, 2), *[(0, 0)] * (columns.ndim - 1)]
    return np.diff(np.pad(np.diff(columns, 2, axis=0), edges), 2, axis=0)


def _smooth_column(goal: Array, smoothness: float, old: Array) -> Array:
    """The better of a safe step, and a solve with the sphere's multiplier taken for a ridge."""
    pull = goal - smoothness * _bending(old)
    safe = on_sphere(pull + 16 * smoothness * old)
    bold = on_sphere(Column(goal, max(inner(pull, old), 1e-6), smoothness, 0, 0, True).lowered(old))
    return min(safe, bold, key=lambda u: (smoothness * _bending(u) / 2 - goal) @ u)
