"""What every model has: a factor and labels for each mode, and the record of its fit."""

from __future__ import annotations

import dataclasses
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._models import storage
from poissontf._models.alignment import find_mode
from poissontf._models.training import Training
from poissontf._solvers.common import IMPORTED, FitInfo
from sparse_io import MAX_DENSE_CELLS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Labelled(ABC):
    """Factors, and the weights of their columns' products: a CP model's vector, or a core."""

    __slots__ = ("__weakref__", "_factors", "_info", "_labels", "_training", "_weights")

    def __init__(
        self,
        weights: Floats,
        factors: Sequence[Floats],
        labels: Sequence[pd.Index],
        info: FitInfo,
        training: Training,
    ) -> None:
        self._weights = _frozen(weights)
        self._factors = tuple(map(_frozen, factors))
        self._labels = tuple(index.view() for index in labels)  # Each is named after its mode.
        self._info = info
        marginals = tuple(map(_frozen, training.marginals))
        self._training = dataclasses.replace(training, marginals=marginals)

    @property
    def factors(self) -> tuple[Floats, ...]:
        """A (size, rank) matrix per mode."""
        return tuple(factor.view() for factor in self._factors)

    @property
    def labels(self) -> tuple[pd.Index, ...]:
        """A pandas Index per mode."""
        return tuple(index.view() for index in self._labels)

    @property
    def mode_names(self) -> tuple[str, ...]:
        """The name of each mode."""
        return tuple(str(index.name) for index in self._labels)

    @property
    def info(self) -> FitInfo:
        """How the fit ended."""
        return self._info

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return tuple(map(len, self._factors))

    def factor(self, mode: str | int) -> pd.DataFrame:
        """Return a mode's factor as a table of labels by components; `mode` is a name or number."""
        position = find_mode(self.mode_names, mode)
        return pd.DataFrame(
            (factor := self.factors[position]),
            index=self._labels[position].view(),
            columns=pd.RangeIndex(factor.shape[1], name="component"),
            copy=True,
        )

    def plot_convergence(self) -> Figure:
        """Draw the objective and the KKT violation by sweep. Needs the `plot` extra."""
        from poissontf._plots.figures import convergence_figure

        return convergence_figure(self._info.history)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file for `load`. An old file is replaced whole or not at all."""
        storage.save(path, self._parts())

    def to_tensorly(self) -> Any:
        """Return a copy as TensorLy's `CPTensor` or `TuckerTensor`, without labels."""
        from poissontf._models.exchange import to_tensorly

        return to_tensorly(*self)

    def to_pyttb(self) -> Any:
        """Return a copy as a `pyttb.ktensor` or `pyttb.ttensor`, without labels."""
        from poissontf._models.exchange import to_pyttb

        return to_pyttb(*self)

    def to_xarray(self) -> Any:
        """Return a copy as an xarray `Dataset`, with the labels as coordinates.

        It has `weights` along `component`, and `MODE_factor` for each mode. A Tucker model has a
        `core`, and a dimension `MODE_component` for each mode. A name that a mode has gets a `_`.
        """
        from poissontf._models.exchange import to_xarray

        return to_xarray(self._parts(), self.factors)

    def __iter__(self) -> Iterator[Any]:
        return iter((self._weights.view(), self.factors))

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        """A pickle holds a model file, so that it opens in later releases too."""
        from poissontf._models.loading import unpickle

        try:
            return unpickle, (storage.to_bytes(self._parts()),)
        except ValueError:  # Some labels are of a class that only pickle can store.
            return type(self), tuple(self._parts())

    def __repr__(self) -> str:
        sizes = zip(self.mode_names, self.shape, strict=True)
        modes = " x ".join(f"{name}: {size:,}" for name, size in sizes)
        info = self._info
        cause = info.stop_reason or (IMPORTED if info.method == IMPORTED else "unfinished")
        ending = "converged" if info.converged else f"not converged ({cause})"
        return (
            f"<{type(self).__name__} ({modes}), {self._size()}, {self._detail()}, "
            f"{ending}, kkt={info.kkt:.1e}>"
        )

    @abstractmethod
    def _size(self) -> str:
        """The rank or ranks, for the `repr`."""

    @abstractmethod
    def _detail(self) -> str:
        """What the `repr` says of this kind of model."""

    def _parts(self) -> storage.Parts:
        return storage.Parts(self._weights, self._factors, self._labels, self._info, self._training)


def _frozen(values: Floats) -> Floats:
    array = np.array(values, dtype=np.result_type(values, np.float64), order="C")
    array.setflags(write=False)
    return array


def leading(column: Floats, n: int) -> np.ndarray[Any, np.dtype[np.intp]]:
    """Return the rows of the `n` largest positive entries; ties go to the earlier row."""
    rows = np.flatnonzero(column)
    if rows.size > n:
        shares = column[rows]
        rows = rows[shares >= np.partition(shares, -n)[-n]]
    return rows[np.argsort(-column[rows], kind="stable")[:n]]


def check_dense_fits(shape: tuple[int, ...]) -> None:
    """Refuse to write out a model with too many cells."""
    if (cells := math.prod(shape)) > MAX_DENSE_CELLS:
        raise ValueError(
            f"A dense array of shape {shape} has {cells:,} cells, above the limit of "
            f"{MAX_DENSE_CELLS:,}. Use predict() for the cells that you need."
        )
