"""The block methods of CP: each factor in turn, then perhaps a line search.

The line searches are from section 2.2 of Phan's thesis. The plain one extrapolates along the last
sweep, and adapts its length to its last success. The exact one goes to the lowest point on that
line, for one more MTTKRP.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from poissontf._kernels import Array, Tensor, balanced, column_lengths, gram, product_without
from poissontf._solvers.common import (
    AlternatingDescent,
    Metrics,
    ModelDescent,
    SweepResult,
    Update,
    als_update,
    hals_update,
    inner,
    qals_update,
    split,
)
from poissontf._solvers.cp.objective import LeastSquares
from poissontf._solvers.cp.plan import Plan

LINE_SEARCHES = ("none", "plain", "exact")


def als(plan: Plan, point: Array, is_random: bool) -> ModelDescent:
    """Solve for each factor exactly: by ALS, or for a nonnegative model by QALS."""
    tensor, settings = plan.tensor, plan.settings
    update = qals_update(settings.group_size, tensor.pool) if plan.nonnegative else als_update
    return BlockDescent(tensor, point, update, plan.nonnegative, settings.line_search)


def hals(plan: Plan, point: Array, is_random: bool) -> ModelDescent:
    """Solve for one column at a time."""
    update = hals_update(plan.nonnegative)
    return BlockDescent(plan.tensor, point, update, plan.nonnegative, plan.settings.line_search)


class BlockDescent(AlternatingDescent):
    """A `ModelDescent`. `search` is one of `LINE_SEARCHES`."""

    def __init__(
        self, tensor: Tensor, point: Array, update: Update, nonnegative: bool, search: str = "none"
    ) -> None:
        super().__init__(tensor, point, nonnegative, search != "none")
        self._update, self._search = update, search

    def measure(self) -> Metrics:
        local = LeastSquares(self._tensor)(self.point)
        self.misfit, order = local.misfit, len(self._tensor.shape)
        return Metrics(local.value, local.violation(self.point, order, self._nonnegative))

    def _update_blocks(self, point: Array, ceiling: float) -> SweepResult | None:
        factors, gain = split(point, self._tensor.shape), 0.0
        conjugates, grams = [a.conj() for a in factors], [gram(a) for a in factors]
        for mode, target in enumerate(self._tensor.sweep(conjugates)):
            matrix, old = product_without(grams, mode).T, factors[mode]
            if (
                mode == 0
                and ceiling < math.inf
                and self._value_and_energy(grams, target, old)[0] > ceiling
            ):
                return None
            gradient = old @ np.ascontiguousarray(matrix)
            gradient -= target
            unit = 1 / np.maximum(matrix.diagonal().real, 1e-200)
            if self._nonnegative:
                gain += inner(gradient, np.minimum(gradient * unit, old))
            else:
                gain += float(column_lengths(gradient) ** 2 @ unit)
            new = self._update(matrix, gradient, old)
            grams[mode] = gram(new)
            if not grams[mode].diagonal().all():  # The other factors would lose those columns too.
                new = np.where(new.any(axis=0), new, 1e-9 * old)
                grams[mode] = gram(new)
            factors[mode], conjugates[mode] = new, new.conj()
        value, energy = self._value_and_energy(grams, target, new)
        return SweepResult(np.vstack(balanced(1.0, factors)), value, energy, max(gain, 0.0))

    def _value_and_energy(
        self, grams: Sequence[Array], target: Array, factor: Array
    ) -> tuple[float, float]:
        energy = max(float(product_without(grams).sum().real), 1e-200)
        return max((self._tensor.squared_norm + energy) / 2 - inner(target, factor), 0.0), energy

    def _extrapolation_step(self, change: Array) -> float:
        return self._exact_line_search(change) if self._search == "exact" else self._reach

    def _exact_line_search(self, change: Array) -> float:
        """Along a line the objective is a polynomial of twice the order's degree."""
        shape, size = self._tensor.shape, float(np.linalg.norm(change))
        if size == 0:
            return 0.0
        unit = float(np.linalg.norm(self.point)) / size  # Wide nodes lose no digits.
        order, change = len(shape), unit * change
        # The MTTKRP along the line is a polynomial too, found from its values at Chebyshev nodes.
        nodes = np.cos(np.pi * (np.arange(order) + 0.5) / order)
        wide = np.hstack([self.point + node * change for node in nodes]).conj()
        targets = np.array(np.hsplit(self._tensor.mttkrp(split(wide, shape), 0), order))
        terms = polynomial.polyfit(nodes, targets.reshape(order, -1), order - 1)
        ends = [each[: shape[0]].ravel().conj() for each in (self.point, change)]
        crossed = np.append(terms @ ends[0], 0) + np.append(0, terms @ ends[1])
        # The model's squared norm is a product of one quadratic for each mode.
        energies = np.ones((1, 1, 1))
        for a, d in zip(split(self.point, shape), split(change, shape), strict=True):
            grams = gram(a), a.conj().T @ d + d.conj().T @ a, gram(d)
            shifted = (
                np.pad(energies * g, ((k, 2 - k), (0, 0), (0, 0))) for k, g in enumerate(grams)
            )
            energies = sum(shifted)  # type: ignore[assignment]
        line = polynomial.polysub(energies.sum(axis=(1, 2)).real / 2, crossed.real)
        line[0] = 0.0
        stationary = np.append(polynomial.polyroots(polynomial.polyder(line)).real, 0.0)
        return float(unit * stationary[polynomial.polyval(stationary, line).argmin()])
