"""One pass over the values of a fit, and the first cell that a loss cannot take."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissontf._analysis.gaps import find_rows
from poissontf._calls.counts import cell_name
from poissontf._calls.measurements import Measured
from poissontf._solvers.common import Data, Grid, Listed
from poissontf._solvers.ggn import Domain
from sparse_io import InvalidDataError, chunks, plural

_BATCH = 1 << 16
_EXTREME = 1e140
_IF_NOT_FINITE = (
    'Correct them, or leave them out with unobserved=... or, if NaN, with missing="drop".'
)


class Survey(NamedTuple):
    """Of the observed values. Complex ones count by their sizes."""

    nnz: int
    total: float
    least: float
    most: float


def survey(
    measured: Measured, domain: Domain | None, needer: str, cure: str = _IF_NOT_FINITE
) -> Survey:
    """Refuse values that are not finite or are outside the domain, which `needer` sets."""
    data = measured.data
    parts: list[Any] = [(0, 0.0, math.inf, -math.inf)]
    for _, batch, is_seen in _batches(data, "K"):
        if (values := np.abs(batch) if np.iscomplexobj(batch) else batch[is_seen]).size:
            parts.append((np.count_nonzero(values != 0), values.sum(), values.min(), values.max()))
    nnz, total, least, most = np.transpose(parts)
    found = Survey(int(nnz.sum()), float(total.sum()), float(least.min()), float(most.max()))
    if not math.isfinite(found.total):
        _refuse(measured, Domain(np.isfinite, "finite values"), "A fit", cure)
    if domain is not None:
        cure = "Choose another loss, or correct those cells or leave them out with unobserved=..."
        _refuse(measured, domain, needer, cure)
        if isinstance(data, Listed) and data.has_background and not domain.accepts(np.zeros(1))[0]:
            _refuse_background(measured, data, f"{needer} needs {domain.needs}", cure)
    if not found.nnz:
        raise InvalidDataError("The data has no observed nonzeros, so there is nothing to fit.")
    if not 1 / _EXTREME < (largest := max(found.most, -found.least)) < _EXTREME:
        raise InvalidDataError(
            f"The largest value is {largest:g}, whose square float64 cannot hold. Rescale the data."
        )
    return found


def _batches(data: Data, order: str = "C") -> Iterator[tuple[int, NDArray[Any], Any]]:
    """The first position, the values and an index of the observed ones. Nothing large is copied."""
    values = data.values.T if order == "K" and data.values.flags.f_contiguous else data.values
    flat = values.ravel() if values.flags.c_contiguous else values.flat
    for batch in chunks(values.size, _BATCH):
        is_seen = slice(None) if data.weights is None else data.weights.ravel()[batch] > 0
        yield batch.start, flat[batch].astype(np.result_type(values, float), copy=False), is_seen


def _refuse(measured: Measured, domain: Domain, needer: str, cure: str) -> None:
    data, count, first = measured.data, 0, None
    for start, values, is_seen in _batches(data):
        is_good = domain.accepts(values[is_seen])
        count += len(is_good) - int(np.count_nonzero(is_good))
        if count and first is None:
            first = start + int(np.arange(len(values))[is_seen][is_good.argmin()])
    if first is not None:
        cell: Any = (
            np.unravel_index(first, data.shape) if isinstance(data, Grid) else data.coords[first]
        )
        raise InvalidDataError(
            f"{needer} needs {domain.needs}, and the data has others in {plural(count, 'cell')} "
            f"(first: {data.values.flat[first] * 1:.15g} at "
            f"{cell_name(measured.frame.labels, cell)}). {cure}"
        )


def _refuse_background(measured: Measured, data: Listed, need: str, cure: str) -> None:
    if count := math.prod(data.shape) - len(data.values):
        positions, firsts = np.arange(len(data.values) + 1), []
        for size in reversed(data.shape):
            positions, index = np.divmod(positions, size)
            firsts.append(index)
        cells = np.column_stack(firsts[::-1])
        cell = cells[find_rows(cells, data.coords).argmin()]
        raise InvalidDataError(
            f"{need}, and the data is 0 in {plural(count, 'cell')} (first: "
            f"{cell_name(measured.frame.labels, cell)}). {cure}"
        )
