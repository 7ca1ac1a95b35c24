"""The labelled Tucker model."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poissontf._arrays import Floats
from poissontf._checks import check_integer
from poissontf._kernels import cores
from poissontf._models.alignment import find_mode
from poissontf._models.cells import cell_coords
from poissontf._models.labelled import Labelled, check_dense_fits, leading
from poissontf._plots.words import printable, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN = 12


class TuckerModel(Labelled):
    """Values as a core, times a factor in each mode. A factor's columns are its mode's components.

    `fit_tucker` and `load` make models. A model is immutable, and unpacks as `core, factors`. In
    a Poisson model each column sums to 1, and the core holds expected events; otherwise columns
    have length 1. Each mode's heaviest component comes first.
    """

    __slots__ = ()

    @property
    def core(self) -> Floats:
        """The weight of each combination of one component from every mode."""
        return self._weights.view()

    @property
    def factors(self) -> tuple[Floats, ...]:
        """A (size, rank) matrix per mode. A whole mode has an identity, which takes no room."""
        return tuple(a.view() if a.size else _identity(len(a)) for a in self._factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The core's shape."""
        return self._weights.shape

    @property
    def loss(self) -> str:
        """The loss that was minimised: "ls", "1" for Poisson's, or "unknown" if imported."""
        return str(self._training.loss)

    def top(self, n: int = 5) -> pd.DataFrame:
        """List the `n` leading labels of each mode's components, but for modes left whole.

        Returns
        -------
        DataFrame
            `component`, `mode`, `label` and `share`, mode by mode. Shares are of the component's
            events; for least squares, of its squared norm, and there is also their `loading`.
        """
        n, found = check_integer("n", n, 1), list[tuple[int, str, Any, float]]()
        for name, index, factor in zip(self.mode_names, self._labels, self._factors, strict=True):
            for component, column in enumerate(factor.T):
                rows = leading(np.abs(column), n)
                pairs = zip(index.take(rows).tolist(), column[rows], strict=True)
                found += [(component, name, *pair) for pair in pairs]
        components, modes, labels, values = zip(*found, strict=True)
        as_given = pd.Series(np.fromiter(labels, dtype=object), dtype=object)
        table = pd.DataFrame({"component": components, "mode": modes, "label": as_given})
        if self.loss == "1":
            return table.assign(share=values)
        return table.assign(share=np.square(values), loading=values)

    def interactions(self, n: int = 10) -> pd.DataFrame:
        """List the core's `n` largest entries in size, as `weight` and `share`.

        The index has each mode's component, or its label if the mode is whole. The share is of
        all events; for least squares, of the core's squared norm.
        """
        core = self._weights.ravel()
        cells = leading(np.abs(core), check_integer("n", n, 1))
        sizes = core if self.loss == "1" else core * core
        places = zip(self._labels, self._factors, np.unravel_index(cells, self.ranks), strict=True)
        levels = [own if factor.size else index.take(own) for index, factor, own in places]
        return pd.DataFrame(
            {"weight": core[cells], "share": sizes[cells] / (sizes.sum() or 1.0)},
            pd.MultiIndex.from_arrays(levels, names=self.mode_names),
        )

    def predict(self, cells: pd.DataFrame | ArrayLike) -> Floats:
        """Return the model's value in each cell; `cells` are as in `PoissonModel.predict`."""
        coords = cell_coords(cells, self._labels, self._training.schema)
        values = cores.core_values(self._weights, self._factors, coords)
        values.setflags(write=False)
        return values

    def to_dense(self) -> Floats:
        """Return the model's value in every cell; refused above 2**31 cells (16 GiB)."""
        check_dense_fits(self.shape)
        dense = cores.expanded(self._weights, self._factors)
        dense.setflags(write=False)
        return dense

    def plot(self, *, top: int = 8) -> Figure:
        """Draw each mode's first 12 components, one below the other. Needs the `plot` extra."""
        from poissontf._plots.cards import panel
        from poissontf._plots.figures import groups_figure

        top, are_shares = check_integer("top", top, 1), self.loss == "1"
        modes = [
            [
                (own := panel(index, column, top, are_shares))._replace(mode=f"{own.mode} {k}")
                for k, column in enumerate(factor.T[:_MOST_DRAWN])
            ]
            for index, factor in zip(self._labels, self._factors, strict=True)
        ]
        return groups_figure([panels for panels in modes if panels])

    def plot_core(self, rows: str | int = 0, columns: str | int = 1) -> Figure:
        """Draw the core as heat maps over two modes. Needs the `plot` extra.

        There is a map for each combination of the other modes' components, or for the 12 heaviest.
        """
        from poissontf._plots.figures import core_figure

        names = self.mode_names
        axes = find_mode(names, rows, "rows"), find_mode(names, columns, "columns")
        if axes[0] == axes[1]:
            raise ValueError(f"rows and columns are both {names[axes[0]]!r}. Name two modes.")
        others = [mode for mode in range(len(names)) if mode not in axes]
        core = self._weights.transpose(*others, *axes)
        maps = core.reshape(-1, *core.shape[-2:])
        sizes = np.linalg.norm(maps, axis=(1, 2))
        slices = []
        for number in sorted(np.argsort(-sizes, kind="stable")[:_MOST_DRAWN]):
            place = zip(others, np.unravel_index(number, (*core.shape[:-2], 1)), strict=False)
            words = (
                f"{names[m]} {k if self._factors[m].size else self._labels[m][k]}" for m, k in place
            )
            slices.append((", ".join(shortened(each, 40) for each in words), maps[number]))
        quantity = "events" if self.loss == "1" else "weight"
        down, across = (
            (names[k], None if self._factors[k].size else self._labels[k]) for k in axes
        )
        return core_figure(slices, down, across, quantity, self.loss == "1")

    def _repr_html_(self) -> str:
        return f"<p><b>{escape(printable(repr(self)[1:-1]))}</b></p>{self.interactions().to_html()}"

    def _size(self) -> str:
        return f"ranks={self.ranks}"

    def _detail(self) -> str:
        return f"loss={self.loss}"


def _identity(size: int) -> Floats:
    """Its rows are windows on one vector."""
    line = np.zeros(2 * size - 1)
    line[size - 1] = 1.0
    return np.lib.stride_tricks.sliding_window_view(line, size)[::-1]
