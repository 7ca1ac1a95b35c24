"""The Tucker model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from poissontf import _kernels, _report
from poissontf._arrays import Floats, Ints
from poissontf._checks import check_integer
from poissontf._models.base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TuckerModel(Model):
    """Values as a core, times a factor in each mode. A factor's columns are its mode's components.

    `fit_tucker` and `load` make models. A model is immutable, and unpacks as `core, factors`. In
    a Poisson model each column sums to 1, and the core holds expected events; otherwise columns
    have length 1. Each mode's heaviest component comes first.
    """

    __slots__ = ()
    kind = "tucker"

    @property
    def core(self) -> Floats:
        """The weight of each combination of one component from every mode."""
        return self._state.weights.view()

    @property
    def factors(self) -> tuple[Floats, ...]:
        """A (size, rank) matrix per mode. A whole mode has an identity, which takes no room."""
        return tuple(a.view() if a.size else _identity(len(a)) for a in self._state.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The core's shape."""
        return self._state.weights.shape

    @property
    def loss(self) -> str:
        """The loss that was minimised: "ls", "1" for Poisson's, or "unknown" if imported."""
        return self._state.loss

    def interactions(self, n: int = 10) -> pd.DataFrame:
        """List the core's `n` largest entries in size, as `weight` and `share`.

        The index has each mode's component, or its label if the mode is whole. The share is of
        all events; for least squares, of the core's squared norm.
        """
        return _report.Summary(self._state).interactions(check_integer("n", n, 1))

    def plot(self, *, top: int = 8) -> Figure:
        """Draw each mode's first 12 components, one below the other. Needs the `plot` extra."""
        summary = _report.Summary.for_charts(self._state, check_integer("top", top, 1))
        return _report.modes_figure(summary)

    def plot_core(self, rows: str | int = 0, columns: str | int = 1) -> Figure:
        """Draw the core as heat maps over two modes. Needs the `plot` extra.

        There is a map for each combination of the other modes' components, or for the 12 heaviest.
        """
        return _report.core_figure(self._state, rows, columns)

    def _values_at(self, coords: Ints) -> Floats:
        return _kernels.tucker_values(self._state.weights, self._state.factors, coords)

    def _all_values(self) -> Floats:
        return _kernels.tucker_to_dense(self._state.weights, self._state.factors)


def _identity(size: int) -> Floats:
    """An identity matrix whose rows are windows on one vector."""
    line = np.zeros(2 * size - 1)
    line[size - 1] = 1.0
    return np.lib.stride_tricks.sliding_window_view(line, size)[::-1]
