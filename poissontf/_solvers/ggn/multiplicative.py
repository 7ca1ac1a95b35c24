"""The multiplicative update for a beta-divergence.

Its exponent is that of Févotte and Idier, "Algorithms for nonnegative matrix factorization with
the beta-divergence", with which no update raises the loss.
"""

from __future__ import annotations

import numpy as np

from poissontf._kernels import Array
from poissontf._solvers.common import Metrics, Resumable, split
from poissontf._solvers.ggn.problem import Problem, Separable, raised_from_zero

_LEAST = 1e-16  # Of its column's largest. A loading of 0 could never grow again.


class MultiplicativeDescent(Resumable):
    """Multiplies each factor in turn by a power of the ratio of its gradient's two parts."""

    _STATE = ("point",)

    def __init__(self, problem: Problem, objective: Separable, point: Array) -> None:
        self.point = np.ascontiguousarray(raised_from_zero(problem, point, 1e-12))
        self._objective, self._shape = objective, problem.shape
        beta = problem.loss.parameter
        self._exponent = 1 / (2 - beta) if beta < 1 else 1 / max(beta - 1, 1)
        self.misfit = 1.0

    def sweep(self) -> Metrics:
        for mode, factor in enumerate(split(self.point, self._shape)):
            gradient, data = self._objective.gradient_parts(self.point, mode)
            model = np.maximum(gradient + data, 1e-12 * data)
            ratio = np.divide(data, model, out=np.ones_like(data), where=model > 0)
            factor *= ratio**self._exponent
            np.maximum(factor, _LEAST * factor.max(axis=0), out=factor, where=data > 0)
        return self.measure()

    def measure(self) -> Metrics:
        local = self._objective(self.point)
        self.misfit = local.misfit
        return Metrics(local.value, local.violation(self.point, len(self._shape), True))
