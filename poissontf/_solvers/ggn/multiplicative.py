"""The multiplicative update for a beta-divergence.

Its exponent is that of Févotte and Idier, "Algorithms for nonnegative matrix factorization with
the beta-divergence", with which no update raises the loss.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from poissontf._kernels import Array
from poissontf._solvers.common import Figures, Local, Resumable, split

_LEAST = 1e-16  # Of its column's largest. A loading of 0 could never grow again.


class Separable(Protocol):
    """An `Objective` whose gradient is a difference of two positive parts."""

    def __call__(self, point: Array) -> Local: ...

    def pulls(self, point: Array, mode: int) -> tuple[Array, Array]:
        """A mode's gradient, and the part of it that the data subtracts."""


class MultiplicativeDescent(Resumable):
    """A `Descent`."""

    _KEPT = ("point",)

    def __init__(
        self, objective: Separable, point: Array, shape: Sequence[int], beta: float
    ) -> None:
        self.point, self._objective, self._shape = point.copy(), objective, shape
        self._exponent = 1 / (2 - beta) if beta < 1 else 1 / max(beta - 1, 1)
        self.misfit = 1.0

    def sweep(self) -> Figures:
        for mode, factor in enumerate(split(self.point, self._shape)):
            gradient, data = self._objective.pulls(self.point, mode)
            model = np.maximum(gradient + data, 1e-12 * data)
            ratio = np.divide(data, model, out=np.ones_like(data), where=model > 0)
            factor *= ratio**self._exponent
            np.maximum(factor, _LEAST * factor.max(axis=0), out=factor, where=data > 0)
        return self.settle()

    def settle(self) -> Figures:
        local = self._objective(self.point)
        self.misfit = local.misfit
        return Figures(local.value, local.violation(self.point, len(self._shape), True))
