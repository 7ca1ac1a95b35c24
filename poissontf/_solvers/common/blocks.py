"""The sweep of the least-squares block methods, which may start further along the last change."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from poissontf._kernels import Array, Tensor
from poissontf._solvers.common.driver import Figures
from poissontf._solvers.common.state import Resumable


class Pass(NamedTuple):
    """The point after each block's update, its objective, and the model's squared norm."""

    point: Array
    value: float
    energy: float
    gain: float  # Of the gradients met on the way.


class BlockSweeps(Resumable, ABC):
    """A pass gets the objective at its start from its first contraction of the data, so a trial
    costs nothing unless it fails.
    """

    _KEPT = ("point", "_before", "_value", "_reach", "misfit")

    def __init__(self, tensor: Tensor, point: Array, nonnegative: bool, extrapolates: bool) -> None:
        self.point, self._before = point.copy(), point.copy()
        self._tensor, self._nonnegative, self._extrapolates = tensor, nonnegative, extrapolates
        self._value, self._reach, self.misfit = math.inf, 0.5, 1.0

    def sweep(self) -> Figures:
        result, rounding = None, 1e4 * sys.float_info.epsilon * self._tensor.squared_norm
        if self._extrapolates and rounding < self._value < math.inf:
            change = self.point - self._before
            trial = self.point + self._reach_along(change) * change
            result = self._pass(np.maximum(trial, 0) if self._nonnegative else trial, self._value)
            self._reach = min(1.15 * self._reach, 1.0) if result else max(self._reach / 2, 0.1)
        point, value, energy, gain = result or self._pass(self.point, math.inf)  # type: ignore[misc]
        self._before, self.point = self.point, point
        self._value, self.misfit = value, min(1.0, math.sqrt(2 * value / energy))
        return Figures(value, math.sqrt(gain / (len(self._tensor.shape) * energy)))

    def _reach_along(self, change: Array) -> float:
        """The multiple of the last change to try."""
        return self._reach

    @abstractmethod
    def _pass(self, point: Array, ceiling: float) -> Pass | None:
        """Update each block in turn. None if the objective at `point` is above `ceiling`."""
