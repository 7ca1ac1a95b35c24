"""A prior on the loadings, for fits that see few of the cells, and the descent that goes with it.

The likelihood alone is free to pair huge loadings whose cells it never sees, and often has no
maximum. So each label gets pseudo-counts `αᵢ`, in proportion to its observed cells and `α` on
average. A column `a` then adds

    Σ αᵢ log(mean(a) / aᵢ) - α log mean(a)

over the observed labels. The sum is a Dirichlet prior on the column's shares, and the last term
keeps the component's weight above 0. Scaling one column up and another down changes nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, Pool
from poissontf._solvers.common import Quadratic, TrustRegion, rounding_error, split
from poissontf._solvers.ggn.curvature import RowPreconditioned
from poissontf._solvers.ggn.listed import ListedObjective, ListedQuadratic

_NEWTON_BELOW = 0.03


class WithPrior:
    """An `Objective` plus the prior. `exposure` is each label's sum of weights, as a column."""

    def __init__(
        self, objective: ListedObjective, strength: float, shape: Sequence[int], exposure: Array
    ) -> None:
        self._objective, self.shape = objective, shape
        self.is_observed = exposure > 0
        self.n_labels = self.column_sums(self.is_observed)
        self.counts = strength * self.n_labels * exposure / self.column_sums(exposure)

    def __call__(self, point: Array) -> Quadratic:
        return _QuadraticWithPrior(self._objective(point), self, point)

    def column_sums(self, entries: Array) -> Array:
        """In place of each entry, the sum of its column within its factor."""
        sums = [factor.sum(axis=0) for factor in split(entries, self.shape)]
        return np.repeat(sums, self.shape, axis=0)


class _QuadraticWithPrior(RowPreconditioned):
    """Near a minimum its curvature is the whole Hessian, and elsewhere one that is never negative.

    The residuals of low counts are large, so Gauss-Newton steps alone would converge slowly. The
    prior's curvature is a diagonal, less the square of one vector for each column.
    """

    def __init__(self, local: ListedQuadratic, prior: WithPrior, point: Array) -> None:
        self._local, self._prior = local, prior
        counts, is_observed, n_labels = prior.counts, prior.is_observed, prior.n_labels
        loadings = np.where(is_observed, point, 1.0)
        sums, all_counts = prior.column_sums(point * is_observed), prior.column_sums(counts)
        share = 1 - 1 / n_labels  # Of the pseudo-counts, that which multiplies `log mean(a)`.
        terms = counts * (share * np.log(sums / n_labels) - np.log(loadings))
        upward, downward = counts / loadings, is_observed * share * all_counts / sums
        gradient = local.gradient + downward - upward
        # The second part stops a falling loading short of 0, and vanishes at a minimum.
        self._own = (upward + np.maximum(gradient, 0.0)) / loadings
        energy = local.energy + float(counts.sum())
        rounding = local.rounding + rounding_error(float(np.abs(terms).sum()), energy)
        value = local.value + float(terms.sum())
        super().__init__(value, gradient, local.diagonal + self._own, energy, rounding, False)
        if self.violation(point, len(prior.shape), False) < _NEWTON_BELOW:
            self._product, self._vectors = local.hessian_product, np.sqrt(downward / sums)
        else:
            self._product, self._vectors = local.product, upward * np.sqrt(share / all_counts)

    def product(self, direction: Array) -> Array:
        shared = self._vectors * self._prior.column_sums(self._vectors * direction)
        product: Array = self._product(direction) + self._own * direction - shared
        return product

    @functools.cached_property
    def row_blocks(self) -> Array:
        blocks: Array = self._local.row_blocks + self._own[:, :, None] * np.eye(self._own.shape[1])
        return blocks


class InteriorDescent(TrustRegion):
    """Keeps loadings above 0, as the prior needs, by bending a step instead of bounding it."""

    def __init__(self, objective: WithPrior, point: Array, pool: Pool) -> None:
        super().__init__(objective, point, objective.shape, False, pool)

    def _balanced(self, point: Array) -> Array:
        """A loading that would lose more than half its value goes on along a hyperbola."""
        before = self.point
        bent = before * before / (4 * (before - point))
        return super()._balanced(np.where(point < before / 2, bent, point))
