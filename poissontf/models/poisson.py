"""The labelled Poisson CP model."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poissontf.checks import check_integer, check_path
from poissontf.models import storage
from poissontf.models.arrays import Floats
from poissontf.models.cells import cell_coords
from poissontf.models.training import Training
from poissontf.solvers.common.info import IMPORTED, FitInfo
from sparse_io.errors import did_you_mean


class PoissonModel:
    """Counts as a sum of components, each a weight times a distribution over every mode's labels.

    `fit` and `load` make models. A model is immutable, and unpacks as `weights, factors`.
    """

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
        """Each component's expected number of events, heaviest first."""
        return self._weights.view()

    @property
    def factors(self) -> tuple[Floats, ...]:
        """A (size, rank) matrix per mode, whose columns sum to 1."""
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
        position = self._position(mode)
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
            the label. Labels whose share is 0 are no part of the component, and are left out.
        """
        n = check_integer("n", n, 1)
        components: list[int] = []
        modes: list[str] = []
        labels: list[object] = []
        shares: list[float] = []
        for component in range(self.rank):
            for name, index, factor in zip(
                self.mode_names, self._labels, self._factors, strict=True
            ):
                rows = _leading(factor[:, component], n)
                components += [component] * len(rows)
                modes += [name] * len(rows)
                labels += index.take(rows).tolist()
                shares += factor[rows, component].tolist()
        as_given = pd.Series(np.fromiter(labels, dtype=object), dtype=object)
        return pd.DataFrame(
            {"component": components, "mode": modes, "label": as_given, "share": shares}
        )

    def predict(self, cells: pd.DataFrame | ArrayLike) -> Floats:
        """Return the model's mean count in each cell, in the order given. It may be 0.

        Parameters
        ----------
        cells
            A DataFrame with a column of labels per mode, or 0-based coordinates of shape
            (k, order). A label or index that the model lacks is a ValueError.
        """
        from poissontf.kernels.values import model_values

        coords = cell_coords(cells, self._labels, self._training.schema)
        means = model_values(self._weights, self._factors, coords)
        means.setflags(write=False)
        return means

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file for `load`. An old file is replaced whole or not at all."""
        storage.save(path, self._parts())

    def export(self, path: str | os.PathLike[str], format: str | None = None) -> None:
        """Write the factors for other programs. An old file is replaced whole or not at all.

        Parameters
        ----------
        format
            "csv", "tsv", "parquet" or "xlsx" for a table of `component`, `weight`, `mode`, `label`
            and `share`; or "toolbox", "pyttb", "sparten" or "genten" for a ktensor, which has no
            labels. By default taken from the name, in which `.ktensor` and `.txt` mean "pyttb".
        """
        from poissontf.models.exporting import export

        export(self._parts(), path, format)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __reduce__(self) -> tuple[type[PoissonModel], tuple[Any, ...]]:
        return type(self), tuple(self._parts())

    def __repr__(self) -> str:
        sizes = zip(self.mode_names, self.shape, strict=True)
        modes = " x ".join(f"{name}: {size:,}" for name, size in sizes)
        info = self._info
        cause = info.stop_reason or (IMPORTED if info.method == IMPORTED else "unfinished")
        ending = "converged" if info.converged else f"not converged ({cause})"
        return (
            f"<PoissonModel ({modes}), rank={self.rank}, total={self._training.total:,.10g}, "
            f"{ending}, kkt={info.kkt:.1e}>"
        )

    def _parts(self) -> storage.Parts:
        return storage.Parts(self._weights, self._factors, self._labels, self._info, self._training)

    def _position(self, mode: object) -> int:
        names = self.mode_names
        if isinstance(mode, str) and mode in names:
            return names.index(mode)
        if isinstance(mode, int | np.integer) and type(mode) is not bool and 0 <= mode < len(names):
            return int(mode)
        raise ValueError(
            f"The model has no mode {mode!r}.{did_you_mean(str(mode), names)} Give one of "
            f"{list(names)}, or a number from 0 to {len(names) - 1}."
        )


def load(path: str | os.PathLike[str]) -> PoissonModel:
    """Read a model that `save` wrote, a checkpoint, or another program's nonnegative CP model.

    The last is a ktensor in the Tensor Toolbox's text format or a `.mat` file. It has no labels.

    Raises
    ------
    ValueError
        If the file is damaged, is no model file, or comes from a newer release.
    """
    with check_path("path", path).open("rb") as file:
        is_ours = file.read(2) == b"PK"
    if is_ours:
        return PoissonModel(*storage.load(path))
    from poissontf.models.importing import import_model

    return PoissonModel(*import_model(path))


def _frozen(values: Floats) -> Floats:
    array = np.array(values, dtype=np.float64, order="C")
    array.setflags(write=False)
    return array


def _leading(column: Floats, n: int) -> np.ndarray[Any, np.dtype[np.intp]]:
    """Return the rows of the `n` largest positive entries; ties go to the earlier row."""
    rows = np.flatnonzero(column)
    if rows.size > n:
        shares = column[rows]
        rows = rows[shares >= np.partition(shares, -n)[-n]]
    return rows[np.argsort(-column[rows], kind="stable")[:n]]
