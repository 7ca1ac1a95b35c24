"""A loss at the cost of the listed cells alone.

That serves when no other cell is observed; and at betas 1 and 2, where the loss of a tensor of
zeros has a closed form, which the listed cells then correct.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import LANES, Array, Pool, product_without
from poissontf._solvers.common import (
    SparseData,
    rounding_error,
    split,
)
from poissontf._solvers.cp import Gramian
from poissontf._solvers.ggn.curvature import RowPreconditioned, row_blocks
from poissontf._solvers.ggn.fibers import Fibers
from poissontf._solvers.ggn.loss_kernel import Batch
from poissontf._solvers.ggn.losses import Beta, Loss, Sums

_RUN = 1 << 15


def costs_by_list(data: SparseData, loss: Loss) -> bool:
    """Whether a `ListedObjective` can serve."""
    is_closed = isinstance(loss, Beta) and loss.parameter in (1, 2) and not loss.shift
    return is_closed or not data.has_background


class ListedCells:
    """The data, which all losses of one fit share."""

    def __init__(self, data: SparseData, scale: float, pool: Pool) -> None:
        self.fibers = Fibers(data.coords, data.shape, pool)
        self.shape, self._size, self._pool = data.shape, len(data.values), pool
        self.has_background = data.has_background
        self.no_slope = np.zeros(self._size)
        padding = 0, -len(data.values) % LANES
        self._values = np.pad(data.values * scale, padding)
        self._weights = np.empty(0) if data.weights is None else np.pad(data.weights, padding)

    def evaluate(self, loss: Loss, point: Array) -> tuple[Batch, Sums]:
        size, pool = self._size, self._pool
        model, *results = np.empty((4, len(self._values)))
        self.fibers.model(point, model[:size])
        model[size:] = 0.0
        batch = Batch(model, self._values, self._weights, *results)

        def run(number: int, _: int) -> Sums:
            own = Batch(*(array[number * _RUN : (number + 1) * _RUN] for array in batch))
            return loss.evaluate(own, min(_RUN, size - number * _RUN), pool)

        sums = np.sum(pool.map(run, -(-size // _RUN), 60.0 * size), axis=0)
        return Batch(*(array[:size] for array in batch)), Sums(*sums.tolist())

    def mttkrps(self, values: Array, factors: Sequence[Array]) -> Array:
        return self.fibers.mttkrps(values, np.vstack(factors))


class ListedObjective:
    """The `Objective` of a loss on listed cells."""

    def __init__(self, listing: ListedCells, loss: Loss) -> None:
        self._listing, self._loss = listing, loss

    def __call__(self, point: Array) -> ListedQuadratic:
        return ListedQuadratic(self._listing, self._loss, point)

    def gradient_parts(self, point: Array, mode: int) -> tuple[Array, Array]:
        """A mode's gradient, and the part of it that the data subtracts, for a plain `Beta`."""
        listing = self._listing
        batch = listing.evaluate(self._loss, point)[0]
        data = listing.fibers.mttkrps(batch.curvature * batch.data, point)
        zeros = _Zeros(listing, self._loss, split(point, listing.shape), batch.model)
        gradient = listing.fibers.mttkrps(batch.slope - zeros.slope, point) + zeros.gradient
        return split(gradient, listing.shape)[mode], split(data, listing.shape)[mode]


class _Zeros:
    """The loss if every cell held 0, or nothing without a background.

    `slope` and `curvature` are those of the listed cells in it; `rest` is the other cells' loss.
    """

    def __init__(
        self, listing: ListedCells, loss: Loss, factors: list[Array], model: Array
    ) -> None:
        shape = listing.shape
        self.gradient = np.zeros((sum(shape), factors[0].shape[1]))
        self.gramian: Gramian | None = None
        self.slope: Array | float = 0.0
        self.total = self.rest = self.curvature = 0.0
        if listing.has_background and loss.parameter == 1:
            sums = [factor.sum(axis=0) for factor in factors]
            others = [product_without(sums, mode) for mode in range(len(shape))]
            self.gradient, self.slope = np.repeat(others, shape, axis=0), 1.0
            self.total = float(product_without(sums).sum())
            self.rest = max(self.total - float(model.sum()), 0.0)
        elif listing.has_background:
            self.gramian = Gramian(factors)
            self.gradient = self.gramian.norm_gradient()
            self.slope = model
            self.curvature = 1.0
            self.total = self.gramian.squared_norm / 2
            self.rest = max(self.total - float(model @ model) / 2, 0.0)


class ListedQuadratic(RowPreconditioned):
    """A loss on listed cells, near a point."""

    def __init__(self, listing: ListedCells, loss: Loss, point: Array) -> None:
        self._listing, self._point, self._factors = listing, point, split(point, listing.shape)
        batch, sums = listing.evaluate(loss, point)
        zeros = _Zeros(listing, loss, self._factors, batch.model)
        self._gramian = zeros.gramian
        self._slope, scale, self._curvature = batch.slope, batch.scale, batch.curvature
        if listing.has_background:
            self._slope -= zeros.slope
            scale -= zeros.curvature
            self._curvature -= zeros.curvature
        gradient = listing.fibers.mttkrps(self._slope, point) + zeros.gradient
        diagonal = listing.fibers.mttkrps(scale, point * point)
        if self._gramian:
            of_zeros = self._gramian.diagonal()
            diagonal = np.maximum(diagonal + of_zeros, 1e-12 * of_zeros)
        energy = sums.energy + loss.parameter * zeros.rest
        rounding = rounding_error(sums.magnitude + zeros.total, energy)
        value = sums.value + zeros.rest
        super().__init__(value, gradient, diagonal, energy, rounding, loss.is_divergence)

    def product(self, direction: Array) -> Array:
        product = self._hessian_product(self._listing.no_slope, direction)
        return product + self._gramian.product(direction) if self._gramian else product

    def hessian_product(self, direction: Array) -> Array:
        """As `product`, with the model's own second derivatives. For data without background."""
        return self._hessian_product(self._slope, direction)

    def _hessian_product(self, slope: Array, direction: Array) -> Array:
        return self._listing.fibers.hessian_product(self._curvature, slope, self._point, direction)

    @functools.cached_property
    def row_blocks(self) -> Array:
        blocks = row_blocks(
            functools.partial(self._listing.mttkrps, self._curvature), self._factors
        )
        return blocks + self._gramian.row_blocks() if self._gramian else blocks
