"""What all labelled CP models have, whatever their loss."""

from __future__ import annotations

import dataclasses
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poissontf.checks import check_integer
from poissontf.kernels.exposure import exposed
from poissontf.models import storage
from poissontf.models.alignment import find_mode
from poissontf.models.arrays import Floats
from poissontf.models.cells import cell_coords
from poissontf.models.training import Training
from poissontf.solvers.common.info import IMPORTED, FitInfo

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from poissontf.plots.cards import Card


class Factored(ABC):
    """A sum of components, each a weight times the outer product of a column for each mode."""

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
    def weights(self) -> Floats:
        """Each component's weight, heaviest first."""
        return self._weights.view()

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
    def rank(self) -> int:
        """The number of components."""
        return self._weights.size

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return tuple(map(len, self._factors))

    def factor(self, mode: str | int) -> pd.DataFrame:
        """Return a mode's factor as a table of labels by components; `mode` is a name or number."""
        position = find_mode(self.mode_names, mode)
        return pd.DataFrame(
            self._factors[position],
            index=self._labels[position].view(),
            columns=pd.RangeIndex(self.rank, name="component"),
            copy=True,
        )

    def top(self, n: int = 5) -> pd.DataFrame:
        """List each component's `n` leading labels in each mode, largest share first.

        Returns
        -------
        DataFrame
            `component`, `mode`, `label` and `share`, the part of the component's events that carry
            the label. Labels whose share is 0 are no part of the component, and are left out. A
            `CPModel`'s shares are of the component's squared norm, and it adds their `loading`.
        """
        n = check_integer("n", n, 1)
        components: list[int] = []
        modes: list[str] = []
        labels: list[object] = []
        loadings: list[float] = []
        for component in range(self.rank):
            for name, index, factor in zip(
                self.mode_names, self._labels, self._factors, strict=True
            ):
                rows = _leading(np.abs(factor[:, component]), n)
                components += [component] * len(rows)
                modes += [name] * len(rows)
                labels += index.take(rows).tolist()
                loadings += factor[rows, component].tolist()
        as_given = pd.Series(np.fromiter(labels, dtype=object), dtype=object)
        columns = storage.loading_columns(np.array(loadings), self._training)
        return pd.DataFrame({"component": components, "mode": modes, "label": as_given, **columns})

    def predict(self, cells: pd.DataFrame | ArrayLike) -> Floats:
        """Return the model's value in each cell, in the order given. It may be 0.

        For counts that is the mean; with an exposure, the exposure times the rate.

        Parameters
        ----------
        cells
            A DataFrame with a column of labels per mode, or 0-based coordinates of shape
            (k, order). A label or index that the model lacks is a ValueError.
        """
        from poissontf.kernels.values import model_values

        coords = cell_coords(cells, self._labels, self._training.schema)
        means = model_values(
            *exposed(self._weights, self._factors, self._training.exposure), coords
        )
        means.setflags(write=False)
        return means

    def plot(self, components: int | Sequence[int] | None = None, top: int = 8) -> Figure:
        """Draw a row for each component, by default the first 12. Needs the `plot` extra.

        Times and cycles are drawn whole, and other modes as bars of their `top` labels.
        """
        from poissontf.plots.figures import component_figure

        chosen = range(min(self.rank, 12)) if components is None else np.atleast_1d(components)
        numbers = [check_integer("Each of components", number, 0) for number in chosen]
        if not numbers or max(numbers) >= self.rank:
            raise ValueError(f"components must be numbers from 0 to {self.rank - 1}.")
        return component_figure(self._cards(numbers, check_integer("top", top, 1)))

    def plot_convergence(self) -> Figure:
        """Draw the objective and the KKT violation by sweep. Needs the `plot` extra."""
        from poissontf.plots.figures import convergence_figure

        return convergence_figure(self._info.history)

    def _cards(self, components: Sequence[int], top: int) -> list[Card]:
        from poissontf.plots.cards import card

        arrays, are_shares = (self._weights, self._factors), self._training.loss is None
        return [card(k, *arrays, self._labels, top, are_shares) for k in components]

    def _repr_html_(self) -> str:
        from poissontf.plots.markup import notebook_summary

        return notebook_summary(
            repr(self)[1:-1], self._cards(range(min(self.rank, 12)), 5), self.rank
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file for `load`. An old file is replaced whole or not at all."""
        storage.save(path, self._parts())

    def export(self, path: str | os.PathLike[str], format: str | None = None) -> None:
        """Write the factors for other programs. An old file is replaced whole or not at all.

        Parameters
        ----------
        format
            "csv", "tsv", "parquet" or "xlsx" for a table of `component`, `weight`, `mode`, `label`
            and `share`, as in `top`; or "toolbox", "pyttb", "sparten" or "genten" for a ktensor,
            which has no labels. By default taken from the name, in which `.ktensor` and `.txt`
            mean "pyttb".
        """
        from poissontf.models.exporting import export

        export(self._parts(), path, format)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), tuple(self._parts())

    def __repr__(self) -> str:
        sizes = zip(self.mode_names, self.shape, strict=True)
        modes = " x ".join(f"{name}: {size:,}" for name, size in sizes)
        info = self._info
        cause = info.stop_reason or (IMPORTED if info.method == IMPORTED else "unfinished")
        ending = "converged" if info.converged else f"not converged ({cause})"
        return (
            f"<{type(self).__name__} ({modes}), rank={self.rank}, {self._detail()}, "
            f"{ending}, kkt={info.kkt:.1e}>"
        )

    @abstractmethod
    def _detail(self) -> str:
        """What the `repr` says of this kind of model."""

    def _parts(self) -> storage.Parts:
        return storage.Parts(self._weights, self._factors, self._labels, self._info, self._training)


def _frozen(values: Floats) -> Floats:
    array = np.array(values, dtype=np.result_type(values, np.float64), order="C")
    array.setflags(write=False)
    return array


def _leading(column: Floats, n: int) -> np.ndarray[Any, np.dtype[np.intp]]:
    """Return the rows of the `n` largest positive entries; ties go to the earlier row."""
    rows = np.flatnonzero(column)
    if rows.size > n:
        shares = column[rows]
        rows = rows[shares >= np.partition(shares, -n)[-n]]
    return rows[np.argsort(-column[rows], kind="stable")[:n]]
