"""Validation of what a `SparseTensor` is built from."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparse_io._errors import InvalidDataError, is_ordered, plural, show

if TYPE_CHECKING:
    import pandas as pd


def check_shape(shape: Iterable[int]) -> tuple[int, ...]:
    """The shape as Python integers, so that its product cannot overflow."""
    try:
        sizes = tuple(operator.index(size) for size in shape)
    except TypeError:
        raise InvalidDataError(
            f"The shape must be a sequence of integers, one per mode; got {show(shape)}."
        ) from None
    if len(sizes) < 2:
        raise InvalidDataError(f"A tensor needs at least 2 modes; got the shape {sizes}.")
    if not all(0 < size < 2**63 for size in sizes):
        raise InvalidDataError(f"Each mode's size must be from 1 to 2**63 - 1; got {sizes}.")
    return sizes


def check_values(values: ArrayLike) -> NDArray[Any]:
    """The values as a vector of finite real numbers, copied only if they need converting."""
    array = _real_array(values, "values")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InvalidDataError(f"values must have the shape (nnz,); got {array.shape}.")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array))
        raise InvalidDataError(
            f"values is NaN or infinite in {bad.size:,} of {plural(array.size, 'row')} "
            f"(first: {array[bad[0]]} in row {bad[0]}). Drop or correct those rows."
        )
    return array


def check_coords(
    coords: ArrayLike, nnz: int, shape: Sequence[int], mode_names: Sequence[str]
) -> NDArray[Any]:
    """The coordinates as an (nnz, order) array of whole numbers inside the shape."""
    array = _real_array(coords, "coords")
    expected = (nnz, len(shape))
    if array.size == 0 and nnz == 0:
        return np.empty(expected, dtype=np.int64)
    if array.shape != expected:
        cure = " Transpose it: coords.T." if array.shape == expected[::-1] else ""
        raise InvalidDataError(
            f"coords must have the layout (nnz, order), a row per value: {expected} for "
            f"{plural(nnz, 'value')} and {len(shape)} modes; got {array.shape}.{cure}"
        )
    if array.dtype.kind == "f":
        is_fractional = (array != np.floor(array)).any(axis=1)
        if is_fractional.any():
            row = int(is_fractional.argmax())
            raise InvalidDataError(
                f"coords must be whole numbers; row {row} is {show(array[row])}."
            )
    for name, size, column in zip(mode_names, shape, array.T, strict=True):
        if column.min().item() < 0 or column.max().item() >= size:
            row = int(((column < 0) | (column >= np.int64(size))).argmax())
            raise InvalidDataError(
                f"Index {column[row]} in row {row} of coords is outside mode {name!r} of size "
                f"{size}. Coordinates are 0-based, in the layout (nnz, order)."
            )
    return array


def check_mode_names(mode_names: Iterable[str] | None, order: int) -> tuple[str, ...]:
    """One distinct string per mode."""
    if mode_names is None:
        return tuple(f"mode{mode}" for mode in range(order))
    names = tuple(mode_names) if is_ordered(mode_names) else ()
    are_strings = all(isinstance(name, str) for name in names)
    if not are_strings or len(names) != order or len(set(names)) != order:
        raise InvalidDataError(
            f"mode_names must be {order} different strings, one per mode; got {show(mode_names)}."
        )
    return tuple(map(str, names))


def check_labels(
    labels: Iterable[Any] | None, shape: Sequence[int], mode_names: Sequence[str]
) -> tuple[pd.Index[Any] | None, ...]:
    """An Index of distinct labels per mode, or None for a mode that has none."""
    if labels is None:
        return (None,) * len(shape)
    if isinstance(labels, Mapping):
        if unknown := [name for name in labels if name not in mode_names]:
            raise InvalidDataError(
                f"labels has the key {show(unknown[0])}, but the modes are {list(mode_names)}."
            )
        labels = [labels.get(name) for name in mode_names]
    if not is_ordered(labels):
        raise InvalidDataError(f"labels must hold one sequence per mode; got {show(labels)}.")
    per_mode = list(labels)
    if len(per_mode) != len(shape):
        raise InvalidDataError(
            f"labels must hold one sequence per mode: {len(shape)}, not {len(per_mode)}."
        )
    return tuple(
        None if given is None else _label_index(given, size, name)
        for given, size, name in zip(per_mode, shape, mode_names, strict=True)
    )


def _label_index(given: Any, size: int, name: str) -> pd.Index[Any]:
    import pandas as pd

    if isinstance(given, set | frozenset):
        raise InvalidDataError(
            f"The labels of mode {name!r} are a set, which has no order. Sort it."
        )
    try:
        index: pd.Index[Any] = pd.Index(given, name=name, copy=True, tupleize_cols=False)
        is_unique = index.is_unique
    except (TypeError, ValueError):
        raise InvalidDataError(
            f"The labels of mode {name!r} must be a flat sequence; got {show(given)}."
        ) from None
    if len(index) != size:
        raise InvalidDataError(f"Mode {name!r} has size {size} but {plural(len(index), 'label')}.")
    if not is_unique:
        raise InvalidDataError(
            f"Mode {name!r} has the label {show(index[index.duplicated()][0])} more than once. "
            "Labels must be distinct."
        )
    return index


def _real_array(given: ArrayLike, what: str) -> NDArray[Any]:
    if np.ma.is_masked(given):
        raise InvalidDataError(f"{what} has masked entries. Drop or fill them first.")
    try:
        array = np.asarray(given)
        if array.dtype.kind == "O":
            array = np.array(array.tolist())  # Integers stay exact, and text stays text.
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InvalidDataError(f"{what} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InvalidDataError(f"{what} must be real numbers; got the type {array.dtype}.")
    return array
