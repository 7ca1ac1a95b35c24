"""The labelled CP model of any loss but Poisson's."""

from __future__ import annotations

import math

from poissontf._models.arrays import Floats
from poissontf._models.factored import Factored
from sparse_io._core.tensor import MAX_DENSE_CELLS


class CPModel(Factored):
    """Values as a sum of components, each a weight times a column of length 1 for every mode.

    `fit_cp` and `load` make models. A model is immutable, and unpacks as `weights, factors`.
    """

    __slots__ = ()

    @property
    def loss(self) -> str:
        """The loss that was minimised, such as "ls", "0.5" or "rician:0.1"."""
        return str(self._training.loss)

    def to_dense(self) -> Floats:
        """Return the model's value in every cell; refused above 2**31 cells (16 GiB)."""
        from poissontf._kernels.kruskal import to_dense

        check_dense_fits(self.shape)
        dense = to_dense(self._weights, self._factors)
        dense.setflags(write=False)
        return dense

    def _detail(self) -> str:
        return f"loss={self.loss}"


def check_dense_fits(shape: tuple[int, ...]) -> None:
    """Refuse to write out a model with too many cells."""
    if (cells := math.prod(shape)) > MAX_DENSE_CELLS:
        raise ValueError(
            f"A dense array of shape {shape} has {cells:,} cells, above the limit of "
            f"{MAX_DENSE_CELLS:,}. Use predict() for the cells that you need."
        )
