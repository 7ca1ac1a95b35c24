"""What all labelled CP models have, whatever their loss."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poissontf._arrays import Floats
from poissontf._checks import check_integer
from poissontf._kernels import exposed
from poissontf._models import storage
from poissontf._models.cells import cell_coords
from poissontf._models.labelled import Labelled, check_dense_fits, leading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from poissontf._plots.cards import Card


class Factored(Labelled):
    """A sum of components, each a weight times the outer product of a column for each mode."""

    __slots__ = ()

    @property
    def weights(self) -> Floats:
        """Each component's weight, heaviest first."""
        return self._weights.view()

    @property
    def rank(self) -> int:
        """The number of components."""
        return self._weights.size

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
                rows = leading(np.abs(factor[:, component]), n)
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
        from poissontf._kernels import model_values

        coords = cell_coords(cells, self._labels, self._training.schema)
        means = model_values(
            *exposed(self._weights, self._factors, self._training.exposure), coords
        )
        means.setflags(write=False)
        return means

    def to_dense(self) -> Floats:
        """Return `predict` of every cell as an array; refused above 2**31 cells (16 GiB)."""
        from poissontf._kernels import to_dense

        check_dense_fits(self.shape)
        dense = to_dense(*exposed(self._weights, self._factors, self._training.exposure))
        dense.setflags(write=False)
        return dense

    def plot(self, components: int | Sequence[int] | None = None, top: int = 8) -> Figure:
        """Draw a row for each component, by default the first 12. Needs the `plot` extra.

        Times and cycles are drawn whole, and other modes as bars of their `top` labels.
        """
        from poissontf._plots.figures import component_figure

        chosen = range(min(self.rank, 12)) if components is None else np.atleast_1d(components)
        numbers = [check_integer("Each of components", number, 0) for number in chosen]
        if not numbers or max(numbers) >= self.rank:
            raise ValueError(f"components must be numbers from 0 to {self.rank - 1}.")
        return component_figure(self._cards(numbers, check_integer("top", top, 1)))

    def _cards(self, components: Sequence[int], top: int) -> list[Card]:
        from poissontf._plots.cards import card

        arrays, are_shares = (self._weights, self._factors), self._training.loss is None
        return [card(k, *arrays, self._labels, top, are_shares) for k in components]

    def _repr_html_(self) -> str:
        from poissontf._plots.markup import notebook_summary

        return notebook_summary(
            repr(self)[1:-1], self._cards(range(min(self.rank, 12)), 5), self.rank
        )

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
        from poissontf._models.exporting import export

        export(self._parts(), path, format)

    def _size(self) -> str:
        return f"rank={self.rank}"
