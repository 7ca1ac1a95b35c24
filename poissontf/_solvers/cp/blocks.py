"""The loop of all block methods: each factor in turn, then perhaps a line search."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from poissontf._kernels.kruskal import Array, balanced, column_lengths, gram, product_without
from poissontf._kernels.tensors import Tensor
from poissontf._solvers.common.driver import Figures
from poissontf._solvers.common.local import inner, split
from poissontf._solvers.common.state import Resumable
from poissontf._solvers.common.updates import Update
from poissontf._solvers.cp.squares import LeastSquares

LINE_SEARCHES = ("none", "plain", "exact")


class BlockDescent(Resumable):
    """A `Fitting`.

    A line search goes on along the last sweep's change. The next sweep's first MTTKRP gives the
    objective there, so a "plain" trial costs nothing unless it fails.
    """

    _KEPT = ("point", "_before", "_value", "_reach", "misfit")

    def __init__(
        self, tensor: Tensor, point: Array, update: Update, nonnegative: bool, search: str = "none"
    ) -> None:
        self.point, self._before = point.copy(), point.copy()
        self._tensor, self._update, self._nonnegative = tensor, update, nonnegative
        self._search, self._value, self._reach, self.misfit = search, math.inf, 0.5, 1.0

    def settle(self) -> Figures:
        local = LeastSquares(self._tensor)(self.point)
        self.misfit, order = local.misfit, len(self._tensor.shape)
        return Figures(local.value, local.violation(self.point, order, self._nonnegative))

    def sweep(self) -> Figures:
        result, norm = None, self._tensor.squared_norm
        if self._search != "none" and 1e4 * sys.float_info.epsilon * norm < self._value < math.inf:
            change = self.point - self._before
            reach = self._reach if self._search == "plain" else self._best_reach(change)
            trial = self.point + reach * change
            result = self._pass(np.maximum(trial, 0) if self._nonnegative else trial, self._value)
            self._reach = min(1.15 * self._reach, 1.0) if result else max(self._reach / 2, 0.1)
        factors, value, gain, energy = result or self._pass(self.point, math.inf)  # type: ignore[misc]
        self._before, self.point = self.point, np.vstack(balanced(1.0, factors))
        self._value, self.misfit = value, min(1.0, math.sqrt(2 * value / energy))
        return Figures(value, math.sqrt(gain / (len(factors) * energy)))

    def _pass(self, point: Array, ceiling: float) -> tuple[list[Array], float, float, float] | None:
        """The factors, the objective, the gradient's gain and the model's squared norm.

        None if the objective at `point` is above `ceiling`.
        """
        factors, gain = split(point, self._tensor.shape), 0.0
        conjugates, grams = [a.conj() for a in factors], [gram(a) for a in factors]
        for mode, target in enumerate(self._tensor.sweep(conjugates)):
            matrix, old = product_without(grams, mode).T, factors[mode]
            if mode == 0 and ceiling < math.inf and self._measure(grams, target, old)[0] > ceiling:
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
                grams[mode] = gram(new := np.where(new.any(axis=0), new, 1e-9 * old))
            factors[mode], conjugates[mode] = new, new.conj()
        value, energy = self._measure(grams, target, new)
        return factors, value, max(gain, 0.0), energy

    def _measure(self, grams: Sequence[Array], target: Array, factor: Array) -> tuple[float, float]:
        energy = max(float(product_without(grams).sum().real), 1e-200)
        return max((self._tensor.squared_norm + energy) / 2 - inner(target, factor), 0.0), energy

    def _best_reach(self, change: Array) -> float:
        """Along a line the objective is a polynomial of twice the order's degree."""
        shape, size = self._tensor.shape, float(np.linalg.norm(change))
        if size == 0:
            return 0.0
        unit = float(np.linalg.norm(self.point)) / size  # Wide nodes lose no digits.
        order, change = len(shape), unit * change
        nodes = np.cos(np.pi * (np.arange(order) + 0.5) / order)
        wide = np.hstack([self.point + node * change for node in nodes]).conj()
        targets = np.array(np.hsplit(self._tensor.mttkrp(split(wide, shape), 0), order))
        terms = polynomial.polyfit(nodes, targets.reshape(order, -1), order - 1)
        ends = [each[: shape[0]].ravel().conj() for each in (self.point, change)]
        crossed = np.append(terms @ ends[0], 0) + np.append(0, terms @ ends[1])
        energies = np.ones((1, 1, 1))
        for a, d in zip(split(self.point, shape), split(change, shape), strict=True):
            grams = gram(a), a.conj().T @ d + d.conj().T @ a, gram(d)
            shifted = (
                np.pad(energies * g, ((k, 2 - k), (0, 0), (0, 0))) for k, g in enumerate(grams)
            )
            energies = sum(shifted)  # type: ignore[assignment]
        line = polynomial.polysub(energies.sum(axis=(1, 2)).real / 2, crossed.real)
        line[0] = 0.0
        turns = np.append(polynomial.polyroots(polynomial.polyder(line)).real, 0.0)
        return float(unit * turns[polynomial.polyval(turns, line).argmin()])
