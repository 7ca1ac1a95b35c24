"""Choosing a tensor among the named arrays of an .npz or .mat file.

Unless `variable` names one, a Toolbox object or a list of cells comes before an array, and an array
before a vector. Two of one kind are refused. `load` passes over data beside a model.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparse_io._errors import InvalidDataError, did_you_mean, quoted, show
from sparse_io._files import Source
from sparse_io._tensor import Content, SparseTensor, as_tensor, check_shape

_USUAL_ORDERS = 8


class Priority(enum.IntEnum):
    """How likely something in a file is to be meant. Models rank with tensors."""

    VECTOR = 0
    ARRAY = 1
    TENSOR = 2


class Candidate(NamedTuple):
    """Something that a file can be read as."""

    priority: Priority
    build: Callable[[], Content]
    may_be_indices: bool = False
    is_model: bool = False


def choose(source: Source, candidates: Mapping[str, Candidate]) -> Content:
    """Build the candidate that was asked for, or else the one that has no rival."""
    name, names = source.options.variable, list(candidates)
    if not names:
        raise InvalidDataError(f"{source.name} holds no tensor, nor an array of two or more modes.")
    if name is None:
        name = _likeliest(source, candidates)
    elif name not in names:
        raise InvalidDataError(
            f"{source.name} has no tensor {show(name)}.{did_you_mean(str(name), names)} It has "
            f"{show(names)}."
        )
    try:
        return candidates[name].build()
    except InvalidDataError as error:
        raise InvalidDataError(f"Cannot read {name!r} of {source.name}. {error}") from None


def _likeliest(source: Source, candidates: Mapping[str, Candidate]) -> str:
    models = {name: candidate for name, candidate in candidates.items() if candidate.is_model}
    if source.options.wants_model and models:
        candidates = models
    best = max(candidate.priority for candidate in candidates.values())
    name, *rivals = (name for name in candidates if candidates[name].priority == best)
    if rivals:
        cure = f"Choose one, as in variable={quoted(name)}."
        if source.options.wants_model:
            cure = "Save the model in a file of its own."
        raise InvalidDataError(
            f"{source.name} holds several arrays: {show([name, *rivals])}. {cure}"
        )
    if candidates[name].may_be_indices:
        raise InvalidDataError(
            f"{name!r} of {source.name} may be a matrix, or the indices of cells. For a matrix, "
            f"give variable={quoted(name)}; for cells, save it as subs, with the values as vals."
        )
    return name


def dense(source: Source, array: NDArray[Any]) -> Content:
    """A dense array in the form that was asked for."""
    return array if source.options.keeps_dense else as_tensor(array)


def dense_candidates(source: Source, arrays: Mapping[str, Any]) -> dict[str, Candidate]:
    """Each array of two or more modes. A row or column vector comes last."""
    numeric = {
        name: array
        for name, array in arrays.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "biufc"
    }
    lengths = {array.size for array in numeric.values() if np.squeeze(array).ndim == 1}

    def may_be_indices(array: NDArray[Any]) -> bool:
        is_narrow = array.ndim == 2 and 1 < min(array.shape) <= _USUAL_ORDERS
        return is_narrow and not lengths.isdisjoint(array.shape) and array.dtype.kind in "iu"

    def candidate(array: NDArray[Any]) -> Candidate:
        priority = Priority.ARRAY if np.squeeze(array).ndim > 1 else Priority.VECTOR
        return Candidate(priority, partial(dense, source, array), may_be_indices(array))

    return {name: candidate(array) for name, array in numeric.items() if array.ndim > 1}


def from_cells(
    source: Source, coords: NDArray[Any], values: Any, shape: Sequence[int] | None, base: int
) -> SparseTensor:
    """A tensor from indices in the layout (nnz, order), which by convention start at `base`."""
    options = source.options
    shape = shape if options.shape is None else options.shape
    base = base if options.index_base is None else options.index_base
    are_finite = coords.dtype.kind in "iuf" and np.isfinite(coords).all()
    if not are_finite or coords.max(initial=0).item() >= 2**63:
        raise InvalidDataError("Its indices are not all whole numbers.")
    if coords.size and coords.min() < base:
        raise InvalidDataError(
            f"It has the index {coords.min()}, but is read as {base}-based. If it is 0-based, "
            "give index_base=0."
        )
    if shape is None:
        shape = [int(column.max(initial=base)) + 1 - base for column in coords.T]
    return SparseTensor(coords - base, np.ravel(values), check_shape(shape))


def expand_pointers(pointers: NDArray[Any], indices: NDArray[Any]) -> NDArray[Any]:
    """A compressed sparse matrix's major and minor indices, as two rows."""
    sizes: NDArray[Any] = np.diff(pointers.astype(np.int64))
    if (sizes < 0).any() or pointers[0] != 0 or pointers[-1] != indices.size:
        raise InvalidDataError("Its row or column pointers do not fit its indices.")
    return np.array([np.repeat(np.arange(sizes.size), sizes), indices])
