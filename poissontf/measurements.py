"""The data argument of `fit_cp` with its weights and missing cells, as a solver takes them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissontf.analysis.gaps import Gaps, find_rows, group_rows
from poissontf.checks import check_choice
from poissontf.counts import cell_name, given_tensor, refuse_event_options
from poissontf.kernels.views import Floats, Ints
from poissontf.models import unobserved as describing
from poissontf.solvers.common.data import Data, Grid, Listed
from poissontf.solvers.ggn.losses import Domain
from sparse_io import InvalidDataError, SparseTensor
from sparse_io.cells import chunks
from sparse_io.convert import as_dense, as_tensor
from sparse_io.errors import plural

MOST_LISTED_GAPS = 20_000_000
_BATCH = 1 << 17
_EXTREME = 1e150


class Measured(NamedTuple):
    """The data, and a tensor of its shape that has its labels."""

    data: Data
    frame: SparseTensor

    def arrays(self) -> list[NDArray[Any]]:
        """All that it is made of."""
        data = self.data
        cells = [data.coords, np.array(data.has_background)] if isinstance(data, Listed) else []
        return [each for each in (data.values, data.weights, *cells) if each is not None]


class Survey(NamedTuple):
    """Of the observed values."""

    nnz: int
    total: float
    has_negatives: bool


def measure(
    T: Any, weights: Any, unobserved: Any, options: Mapping[str, Any], zeros_are_free: bool
) -> Measured:
    """`zeros_are_free` says that a model of 0 fits a value of 0 at no loss."""
    if (dense := as_dense(T)) is None:
        frame, values, blanks = (X := given_tensor(T, options)), None, None
    else:
        missing = check_choice("missing", options.get("missing", "error"), ("error", "drop"))
        refuse_event_options(T, {**options, "missing": None})
        values, blanks = np.ascontiguousarray(dense.values), dense.is_masked
        no_cells = np.empty((0, values.ndim), np.int64), np.empty(0)
        frame = SparseTensor(*no_cells, values.shape, dense.labels, dense.mode_names)
        if missing == "drop":
            blanks = np.isnan(values) | (False if blanks is None else blanks)
    if getattr(unobserved, "dtype", None) == np.bool_:
        if unobserved.shape != frame.shape:
            raise InvalidDataError(
                f"unobserved is a mask of shape {unobserved.shape}, and the data has {frame.shape}."
            )
        unobserved = np.argwhere(np.asarray(unobserved)) if values is None else unobserved
        if values is not None:
            blanks, unobserved = (
                np.asarray(unobserved) | (False if blanks is None else blanks),
                None,
            )
    gaps = describing.gaps_of(describing.describe(unobserved, frame), frame.labels)
    weights = None if weights is None else _checked_weights(weights, frame)
    if isinstance(weights, SparseTensor) or (weights is not None and values is None):
        cells = as_tensor(weights)
        is_seen = ~gaps.covers(cells.coords)
        if blanks is not None:
            is_seen &= ~blanks[tuple(cells.coords.T)]
        coords = cells.coords[is_seen].astype(np.int64)
        found = _values_at(X, coords) if values is None else values[tuple(coords.T)].astype(float)
        return Measured(Listed(coords, found, frame.shape, cells.values[is_seen], False), frame)
    if values is None:
        return Measured(_listed(X, gaps, zeros_are_free), frame)
    return Measured(_grid(values, weights, blanks, gaps), frame)


def survey(measured: Measured, domain: Domain | None, needer: str) -> Survey:
    """Refuse values that are not finite or are outside the domain, which `needer` sets."""
    data, nnz, total, has_negatives, largest = measured.data, 0, 0.0, False, 0.0
    cure = 'Correct them, or leave them out with unobserved=... or, if NaN, with missing="drop".'
    _refuse(measured, Domain(np.isfinite, "finite values"), "A fit", cure)
    if domain is not None:
        cure = "Choose another loss, or correct those cells or leave them out with unobserved=..."
        _refuse(measured, domain, needer, cure)
        if isinstance(data, Listed) and data.has_background and not domain.accepts(np.zeros(1))[0]:
            _refuse_background(measured, data, f"{needer} needs {domain.needs}", cure)
    for _, values, is_seen in _batches(data):
        values = values[is_seen]
        nnz, total = nnz + int(np.count_nonzero(values)), total + float(values.sum().real)
        has_negatives |= bool((values < 0).any())
        largest = max(largest, float(np.abs(values).max(initial=0.0)))
    if not nnz:
        raise InvalidDataError("The data has no observed nonzeros, so there is nothing to fit.")
    if not 1 / _EXTREME < largest < _EXTREME:
        raise InvalidDataError(
            f"The largest value is {largest:g}, whose square float64 cannot hold. Rescale the data."
        )
    return Survey(nnz, total, has_negatives)


def _checked_weights(given: Any, frame: SparseTensor) -> SparseTensor | NDArray[Any]:
    try:
        dense = as_dense(given)
        weights = as_tensor(given) if dense is None else dense.values
    except InvalidDataError as error:
        raise InvalidDataError(f"Cannot read weights. {error}") from None
    if dense is not None and dense.is_masked is not None:
        weights = np.where(dense.is_masked, 0, dense.values)
    sizes = zip(weights.shape, frame.shape, strict=False)
    may_repeat = dense is not None and all(size in (1, full) for size, full in sizes)
    if weights.shape != frame.shape and not (may_repeat and len(weights.shape) == len(frame.shape)):
        raise InvalidDataError(
            f"weights has the shape {weights.shape}, and the data {frame.shape}. Give a weight for "
            "each cell; in a dense array, a mode of size 1 stands for all its labels."
        )
    values = weights.values if isinstance(weights, SparseTensor) else weights.ravel()
    if values.dtype.kind == "c":
        raise InvalidDataError("weights must be real.")
    if not (is_good := (values >= 0) & np.isfinite(values)).all():
        first = int(is_good.argmin())
        cell: Any = np.unravel_index(first, weights.shape) if dense else weights.coords[first]  # type: ignore[union-attr]
        raise InvalidDataError(
            f"The weight is {values[first]} at {cell_name(frame.labels, cell)}. Weights must be "
            "finite and at least 0."
        )
    return weights if isinstance(weights, SparseTensor) else np.broadcast_to(weights, frame.shape)


def _grid(values: NDArray[Any], weights: Any, blanks: Any, gaps: Gaps) -> Grid:
    if gaps.blocks or (blanks is not None and blanks.any()):
        is_seen = np.ones(values.shape, bool) if blanks is None else ~blanks
        for modes, coords, _ in gaps.blocks:
            np.moveaxis(is_seen, modes, range(len(modes)))[tuple(coords.T)] = False
        weights = is_seen if weights is None else weights * is_seen
    if weights is None:
        return Grid(values)
    weights = np.ascontiguousarray(weights)
    if not np.isfinite(values).all():
        values = np.ascontiguousarray(np.where(weights > 0, values, 0))
    return Grid(values, weights)


def _values_at(X: SparseTensor, coords: Ints) -> Floats:
    values: Floats = np.append(X.values, 0.0)[find_rows(coords, X.coords.astype(np.int64))]
    return values


def _listed(X: SparseTensor, gaps: Gaps, zeros_are_free: bool) -> Listed:
    """Unobserved cells are listed, with weight 0. A whole slice may as well be one of zeros."""
    if not gaps.blocks:
        return Listed(X.coords.astype(np.int64, copy=False), X.values, X.shape)
    is_seen = ~gaps.covers(X.coords)
    coords, values = X.coords[is_seen].astype(np.int64), X.values[is_seen]
    blocks = [block for block in gaps.blocks if len(block.modes) > 1 or not zeros_are_free]
    if not blocks:
        return Listed(coords, values, X.shape)
    sizes = [[1 if k in block.modes else n for k, n in enumerate(X.shape)] for block in blocks]
    count = sum(len(b.coords) * math.prod(size) for b, size in zip(blocks, sizes, strict=True))
    if count > MOST_LISTED_GAPS:
        raise ValueError(
            f"unobserved has {count:,} cells, and beside whole slices the limit for a sparse "
            f"tensor is {MOST_LISTED_GAPS:,}. For counts use fit(), which has no such limit."
        )
    parts = []
    for block, size in zip(blocks, sizes, strict=True):
        corners = np.zeros((len(block.coords), 1, len(size)), np.int64)
        corners[:, 0, block.modes] = block.coords
        parts.append((corners + np.argwhere(np.ones(size, bool))).reshape(-1, len(size)))
    hidden = group_rows(np.vstack(parts))[0]
    values, weights = (np.pad(each, (0, len(hidden))) for each in (values, np.ones(len(values))))
    return Listed(np.vstack([coords, hidden]), values, X.shape, weights)


def _batches(data: Data) -> Iterator[tuple[int, NDArray[Any], Any]]:
    """The first position, the values and an index of the observed ones."""
    values = data.values.ravel()
    for batch in chunks(len(values), _BATCH):
        is_seen = slice(None) if data.weights is None else data.weights.ravel()[batch] > 0
        yield batch.start, values[batch].astype(np.result_type(values, float), copy=False), is_seen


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
