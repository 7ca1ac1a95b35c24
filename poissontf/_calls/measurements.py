"""The data argument of `fit_cp` with its weights and missing cells, as a solver takes them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissontf._analysis.gaps import Gaps, find_rows, group_rows
from poissontf._arrays import Floats, Ints
from poissontf._calls.counts import cell_name, given_tensor, refuse_event_options
from poissontf._checks import check_choice
from poissontf._models import unobserved as describing
from poissontf._solvers.common import Data, Grid, Listed
from sparse_io import DenseArray, InvalidDataError, SparseTensor, as_dense, as_tensor, is_unlabelled

MOST_LISTED_GAPS, MOST_WEIGHTED_CELLS = 20_000_000, 100_000_000


class Measured(NamedTuple):
    """The data, and a tensor of its shape that has its labels."""

    data: Data
    frame: SparseTensor

    def arrays(self) -> list[NDArray[Any]]:
        """All that it is made of."""
        data = self.data
        cells = [data.coords, np.array(data.has_background)] if isinstance(data, Listed) else []
        return [each for each in (data.values, data.weights, *cells) if each is not None]


def measure(
    T: Any, weights: Any, unobserved: Any, options: Mapping[str, Any], zeros_are_free: bool
) -> Measured:
    """`zeros_are_free` says that a model of 0 fits a value of 0 at no loss."""
    if (dense := as_dense(T)) is None:
        frame, values, blanks = (X := given_tensor(T, options)), None, None
    else:
        missing = check_choice("missing", options.get("missing", "error"), ("error", "drop"))
        refuse_event_options(T, {**options, "missing": None})
        frame, values, blanks = _frame(dense), dense.values, dense.is_masked
        if missing == "drop":
            blanks = np.isnan(values) | (False if blanks is None else blanks)
    if getattr(unobserved, "dtype", None) == np.bool_:
        if (mask := _beside(unobserved, frame, "unobserved")).shape != frame.shape:
            raise InvalidDataError(
                f"unobserved is a mask of shape {mask.shape}, and the data has {frame.shape}."
            )
        if values is None or isinstance(mask, SparseTensor):
            unobserved = as_tensor(mask).coords
        else:
            blanks, unobserved = mask if blanks is None else mask | blanks, None
    is_weighted = weights is not None or unobserved is not None or np.any(blanks)
    if values is not None and np.iscomplexobj(values) and is_weighted:
        raise InvalidDataError("Complex data cannot have weights or missing cells.")
    gaps = describing.gaps_of(describing.describe(unobserved, frame), frame.labels)
    weights = None if weights is None else _checked_weights(weights, frame)
    if isinstance(weights, np.ndarray) and values is None:
        if weights.size > MOST_WEIGHTED_CELLS:
            raise InvalidDataError(
                f"Dense weights would make the sparse data dense, with {weights.size:,} cells; the "
                f"limit is {MOST_WEIGHTED_CELLS:,}. List the observed cells in sparse weights."
            )
        values = X.to_dense()
    if isinstance(cells := weights, SparseTensor):
        is_seen = ~gaps.covers(cells.coords)
        if blanks is not None:
            is_seen &= ~blanks[tuple(cells.coords.T)]
        coords = cells.coords[is_seen].astype(np.int64)
        found = _values_at(X, coords) if values is None else values[tuple(coords.T)].astype(float)
        return Measured(Listed(coords, found, frame.shape, cells.values[is_seen], False), frame)
    if values is None:
        return Measured(_listed(X, gaps, zeros_are_free), frame)
    return Measured(_grid(values, weights, blanks, gaps), frame)


def _beside(given: Any, frame: SparseTensor, name: str) -> SparseTensor | NDArray[Any]:
    """A value for each cell. It goes by position, so any labels must be those of the data."""
    try:
        dense = as_dense(given)
        own = as_tensor(given) if dense is None else _frame(dense)
    except InvalidDataError as error:
        raise InvalidDataError(f"Cannot read {name}. {error}") from None
    for mode, (ours, theirs) in enumerate(zip(frame.labels, own.labels, strict=False)):
        is_named = f"mode{mode}" not in (ours.name, theirs.name)
        is_labelled = len(theirs) == len(ours) and not (
            is_unlabelled(ours) or is_unlabelled(theirs)
        )
        if (is_named and ours.name != theirs.name) or (is_labelled and not ours.equals(theirs)):
            raise InvalidDataError(
                f"Mode {mode} of {name}, {theirs.name!r}, has another name or other labels than "
                f"the data's {ours.name!r}. Put its modes and labels in the data's order."
            )
    if dense is None:
        return own
    return (
        dense.values if dense.is_masked is None else np.where(dense.is_masked, False, dense.values)
    )


def _frame(dense: DenseArray) -> SparseTensor:
    no_cells = np.empty((0, dense.values.ndim), np.int64), np.empty(0)
    return SparseTensor(*no_cells, dense.values.shape, dense.labels, dense.mode_names)


def _checked_weights(given: Any, frame: SparseTensor) -> SparseTensor | NDArray[Any]:
    weights = _beside(given, frame, "weights")
    is_dense = not isinstance(weights, SparseTensor)
    sizes = zip(weights.shape, frame.shape, strict=False)
    may_repeat = is_dense and all(size in (1, full) for size, full in sizes)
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
        cell: Any = np.unravel_index(first, weights.shape) if is_dense else weights.coords[first]  # type: ignore[union-attr]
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
        values = np.where(weights > 0, values, 0)
    return Grid(np.ascontiguousarray(values), weights)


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
