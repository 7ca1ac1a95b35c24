"""The data argument together with `unobserved` and `exposure`, and what a model keeps of it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._analysis import combinations
from poissontf._analysis.folds import Counts
from poissontf._analysis.gaps import Gaps
from poissontf._arrays import Floats
from poissontf._calls.counts import check_counts, given_tensor, marginals
from poissontf._calls.memory import check_rank_fits
from poissontf._calls.starts import Start
from poissontf._kernels import Exposure, Mask, Pool, exposed, model_values
from poissontf._models import unobserved as describing
from poissontf._models.clock import label_modes
from poissontf._models.poisson import PoissonModel
from poissontf._models.training import Dispersion, Training, Unobserved
from poissontf._solvers.common import FitInfo, Options
from poissontf._solvers.poisson import MOSTLY_HIDDEN, solve
from sparse_io import InvalidDataError, SparseTensor, show, warn

DISPERSION_SAMPLE = 1 << 16


class Observed(NamedTuple):
    """`tensor` has the nonzeros of the observed cells alone."""

    tensor: SparseTensor
    unobserved: Unobserved
    exposure: Exposure
    gaps: Gaps

    @property
    def counts(self) -> Counts:
        """The same, without labels."""
        return Counts(self.tensor.coords, self.tensor.values, self.gaps)

    def arrays(self) -> Sequence[NDArray[Any]]:
        """What tells this data from any other."""
        return self.tensor.coords, self.tensor.values

    def mask(self) -> Mask | None:
        """The observed cells, unless whole slices are all that is not."""
        return self.gaps.mask() if self.gaps.terms else None

    def solve(
        self, rank: int, options: Options, start: Start | None
    ) -> tuple[Floats, list[Floats], FitInfo]:
        """Fit it on this machine."""
        X = self.tensor
        return solve(X.coords, X.values, X.shape, rank, options, start, self.mask(), self.exposure)

    def training(self, options: Mapping[str, Any]) -> Training:
        """What is known before the fit."""
        X = self.tensor
        summary = X.nnz, float(X.values.sum()), marginals(X), X._schema
        return Training(*summary, options, self.unobserved, self.exposure)

    def completed(self, training: Training, weights: Floats, factors: Sequence[Floats]) -> Training:
        """With what scores need."""
        X, step = self.tensor, 1 + self.tensor.nnz // DISPERSION_SAMPLE
        means = model_values(*exposed(weights, factors, self.exposure), X.coords[::step])
        modes = label_modes(X.labels, X._schema)
        return dataclasses.replace(
            training,
            dispersion=Dispersion((X.values[::step].copy(), means)),
            combinations=combinations.remember(X.coords, modes) if len(modes) > 1 else None,
        )

    def warn_of_hidden(self, model: PoissonModel) -> None:
        """Name the components whose weights the data hardly bounds."""
        if not self.gaps.terms:
            return
        mask = self.gaps.mask()
        with Pool(1) as pool:
            seen = mask.seen_of(exposed(model.weights, model.factors, self.exposure)[1], pool)
        hidden = np.flatnonzero((seen < MOSTLY_HIDDEN * mask.share_of_cells) & (model.weights > 0))
        if hidden.size:
            share = min(int(100 * (1 - seen[hidden].max())), 99)
            warn(
                f"Over {share}% of component {', '.join(map(str, hidden))} "
                "lies in unobserved cells, where little bounds it: trust neither its weight nor "
                "its means there. A lower rank may avoid this."
            )


def observe(
    data: Any,
    options: Mapping[str, Any],
    unobserved: Any = None,
    exposure: Any = None,
    max_memory: int | None = None,
) -> Observed:
    """`options` are `modes` and the keyword arguments of `from_events`."""
    if is_dask_frame(data):
        raise InvalidDataError(
            "A Dask DataFrame is for fit and select_rank with client=... To count it on this "
            "machine, call its compute() first."
        )
    blanks = None
    if unobserved is not None and type(data) is np.ndarray and data.dtype.kind == "f":
        blanks, data = np.argwhere(np.isnan(data)), np.where(np.isnan(data), 0.0, data)
    X = given_tensor(data, options)
    check_rank_fits(X.shape, X.nnz, 1, max_memory)
    described, amounts = describing.describe(unobserved, X), describing.exposures(exposure, X)
    is_hidden = gaps.covers(X.coords) if (gaps := _gaps(described, X, ())).blocks else None
    if blanks is not None and not (is_declared := gaps.covers(blanks)).all():
        raise InvalidDataError(
            f"The array is NaN at {tuple(blanks[is_declared.argmin()].tolist())}, which is not "
            "among the unobserved cells. Add it to them, or give it a count."
        )
    if is_hidden is not None and is_hidden.any():
        if is_hidden.all():
            raise InvalidDataError("Every event lies in an unobserved cell. Declare fewer.")
        schema, kept = X._schema, (X.coords[~is_hidden], X.values[~is_hidden])
        X = SparseTensor(*kept, X.shape, X.labels, X.mode_names)
        X._events = schema
    check_counts(X)
    check_exposed(X.labels, list(X.coords.T), amounts)
    return Observed(X, described, amounts, _gaps(described, X, amounts) if amounts else gaps)


def check_exposed(
    labels: Sequence[pd.Index], used: Sequence[NDArray[Any]], amounts: Exposure
) -> None:
    """Refuse an exposure of 0 at the positions in each mode that have events."""
    for index, column, each in zip(labels, used, amounts, strict=False):
        if each is not None and not each[column].all():
            raise InvalidDataError(
                f"The label {show(index[column[each[column].argmin()]])} of {index.name!r} has "
                "events but the exposure 0. Correct that, or declare it unobserved."
            )


def is_dask_frame(data: object) -> bool:
    """Without importing Dask."""
    return type(data).__module__.startswith("dask") and hasattr(type(data), "map_partitions")


def _gaps(unobserved: Unobserved, X: SparseTensor, exposure: Exposure) -> Gaps:
    return describing.gaps_of(unobserved, X.labels, exposure)
