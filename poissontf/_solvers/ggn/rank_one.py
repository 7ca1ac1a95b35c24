"""A beta-divergence at rank one, through contractions of the data alone.

Powers of a rank-one model have rank one. So with `P = X M^(β-1)` and `Q = M^β`, the loss is
`(Σ X^β + (β-1) ΣQ - β ΣP) / (β (β-1))`, and all its derivatives are marginal sums of `P` and `Q`.

This is from Vandecappelle, Vervliet and De Lathauwer, "Rank-one tensor approximation with
beta-divergence cost functions". Here closed-form updates of each factor come first, and the steps
are solved by conjugate gradients, without MINRES.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, Dense, Pool, Sparse, balanced
from poissontf._solvers.common import Metrics, Quadratic, TrustRegion, inner, rounding_error, split

_FAST = 0.01  # A sweep that cuts the violation by this much needs no second-order step.


def _power(values: Array, exponent: float) -> Array:
    """Taken as 0 at 0, as only empty slices have such loadings where the power is infinite."""
    powers: Array = np.power(values, exponent, out=np.zeros_like(values), where=values > 0)
    return powers


def _log(values: Array) -> Array:
    logarithms: Array = np.log(values, out=np.zeros_like(values), where=values > 0)
    return logarithms


def _without(sums: Sequence[float], *left_out: int) -> float:
    return math.prod(each for mode, each in enumerate(sums) if mode not in left_out)


class RankOneObjective:
    """An `Objective`, for any beta but 2."""

    def __init__(self, tensor: Dense | Sparse, beta: float) -> None:
        self.tensor, self.beta = tensor, beta
        if beta == 0:
            self.constant = -tensor.total(lambda x: float(np.log(x).sum()) + x.size)
        elif beta == 1:
            self.constant = tensor.total(lambda x: inner(x, _log(x) - 1))
        else:
            self.constant = tensor.total(lambda x: float((x**beta).sum())) / (beta * (beta - 1))

    def __call__(self, point: Array) -> Quadratic:
        return _RankOneQuadratic(self, point)

    def gradient_parts(self, point: Array, mode: int) -> tuple[Array, Array]:
        """A mode's gradient, and the part of it that the data subtracts."""
        factors = split(point, self.tensor.shape)
        contraction = self.tensor.mttkrp([self.raised(factor) for factor in factors], mode)
        data = contraction * _power(factors[mode], self.beta - 2)
        return _without(self.sums(factors), mode) * self.raised(factors[mode]) - data, data

    def alternating_update(self, point: Array) -> Array:
        """Give each factor in turn its optimum for the others, which has a closed form."""
        factors = split(point, self.tensor.shape)
        raised, sums = [self.raised(factor) for factor in factors], self.sums(factors)
        for mode, contraction in enumerate(self.tensor.sweep(raised)):
            factors[mode] = best = contraction / _without(sums, mode)
            raised[mode], sums[mode] = self.raised(best), self.sums([best])[0]
        return np.vstack(balanced(1.0, factors))

    def raised(self, factor: Array) -> Array:
        return np.ones_like(factor) if self.beta == 1 else _power(factor, self.beta - 1)

    def sums(self, factors: Sequence[Array]) -> list[float]:
        return [float(_power(factor, self.beta).sum()) for factor in factors]


class _RankOneQuadratic(Quadratic):
    def __init__(self, objective: RankOneObjective, point: Array) -> None:
        self._objective, self._point = objective, point
        beta, shape = objective.beta, objective.tensor.shape
        factors = split(point, shape)
        self._raised = [objective.raised(factor) for factor in factors]
        self._sums = sums = objective.sums(factors)
        contractions = np.vstack(objective.tensor.mttkrps(self._raised))
        others = np.repeat([_without(sums, mode) for mode in range(len(shape))], shape)[:, None]
        raised, energy = np.vstack(self._raised), math.prod(sums)
        self._of_p, self._of_q = contractions * raised, others * raised * point
        if beta == 0:
            terms = [self._of_p.sum() / len(shape), inner(others, _log(point))]
        elif beta == 1:
            terms = [energy, -inner(contractions, _log(point))]
        else:
            terms = [energy / beta, -self._of_p.sum() / len(shape) / (beta - 1)]
        terms.append(objective.constant)
        has_event_without_rate = beta <= 1 and bool(contractions[point <= 0].any())
        value = math.inf if has_event_without_rate else max(float(sum(terms)), 0.0)
        diagonal = others * np.maximum(point, 1e-30 * point.max()) ** (beta - 2)
        gradient = diagonal * (point - contractions / others)
        super().__init__(
            value, gradient, diagonal, energy, rounding_error(sum(map(abs, terms)), 0.0)
        )

    def product(self, direction: Array) -> Array:
        """The paper's `JᵀZJ`, for `Z M² = (β-1) Q - (β-2) P`, in relative changes."""
        beta = self._objective.beta
        tensor = self._objective.tensor
        order = len(self._sums)
        inverse = _power(self._point, -1.0)
        change = direction * inverse
        changes, of_q = split(change, tensor.shape), split(self._of_q, tensor.shape)
        # Column k has the change of mode k, so one pass contracts with the change of each mode.
        own = np.eye(order, dtype=bool)
        columns = [self._raised[n] * np.where(own[n], changes[n], 1.0) for n in range(order)]
        means = [inner(of_q[n], changes[n]) / self.energy for n in range(order)]
        parts = [
            (beta - 1) * of_q[n] * (sum(means) - means[n])
            - (beta - 2) * self._raised[n] * crossed[:, ~own[n]].sum(axis=1, keepdims=True)
            for n, crossed in enumerate(tensor.mttkrps(columns))
        ]
        diagonal = (beta - 1) * self._of_q - (beta - 2) * self._of_p
        product: Array = (diagonal * change + np.vstack(parts)) * inverse
        return product


class RankOneDescent(TrustRegion):
    """Takes the closed-form updates, and a Gauss-Newton step after them while they are slow."""

    def __init__(self, objective: RankOneObjective, point: Array, pool: Pool) -> None:
        super().__init__(objective, point, objective.tensor.shape, True, pool)
        self._alternating_update = objective.alternating_update

    def sweep(self) -> Metrics:
        before = self.measure()
        self.move(self._alternating_update(self.point))
        metrics = self.measure()
        return metrics if metrics.kkt <= max(_FAST * before.kkt, 1e-14) else super().sweep()
