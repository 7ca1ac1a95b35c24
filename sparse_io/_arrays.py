"""Sorting coordinates and summing duplicates, on plain arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_KEY_RANGE = 2**63
_CHUNK = 1 << 15  # Rows at a time: temporaries stay in cache and add nothing to peak memory.


def coalesce(
    columns: Sequence[NDArray[Any]], values: NDArray[Any], shape: Sequence[int]
) -> tuple[Ints, Floats]:
    """Sort cells lexicographically, sum duplicates in float64 and drop zeros.

    `columns` holds one array of in-range indices per mode. The results are new arrays.
    """
    groups = _key_groups(shape)
    keys = [_pack(columns, shape, group) for group in groups]
    order = None if _is_sorted(keys) else _sort(keys, math.prod(shape))
    is_first = np.zeros(values.size, dtype=np.bool_)
    is_first[:1] = True
    for word in range(len(keys)):
        is_first[1:] |= keys[word][1:] != keys[word][:-1]
    if len(groups) > 1:  # One row number takes less memory than several keys.
        keys = [np.arange(values.size) if order is None else order]
    sums = values.copy() if order is None else values[order]
    sums = sums.astype(np.float64, copy=False)
    del order

    if not is_first.all():
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.add.reduceat(sums, np.flatnonzero(is_first))
        _select(keys, is_first)
    del is_first
    if not sums.all():
        _select(keys, sums != 0)
        sums = sums[sums != 0]
    coords = _gather(columns, keys[0]) if len(groups) > 1 else _unpack(keys[0], shape)
    return coords, sums


def chunks(size: int, step: int = _CHUNK) -> Iterator[slice]:
    """Cut `range(size)` into consecutive slices."""
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def _key_groups(shape: Sequence[int]) -> list[list[int]]:
    """Split the modes into runs whose cells can be numbered in one int64."""
    groups: list[list[int]] = [[]]
    cells = 1
    for mode, size in enumerate(shape):
        if cells * size > _KEY_RANGE:
            groups.append([])
            cells = 1
        groups[-1].append(mode)
        cells *= size
    return groups


def _pack(columns: Sequence[NDArray[Any]], shape: Sequence[int], group: list[int]) -> Ints:
    key = np.empty(len(columns[0]), dtype=np.int64)
    for rows in chunks(key.size):
        part = key[rows]
        part[:] = columns[group[0]][rows]
        for mode in group[1:]:
            part *= shape[mode]
            part += columns[mode][rows].astype(np.int64, copy=False)
    return key


def _unpack(key: Ints, shape: Sequence[int]) -> Ints:
    coords = np.empty((key.size, len(shape)), dtype=np.int64)
    for rows in chunks(key.size):
        rest = key[rows]
        for mode in range(len(shape) - 1, 0, -1):
            quotient = rest // shape[mode]
            coords[rows, mode] = rest - quotient * shape[mode]
            rest = quotient
        coords[rows, 0] = rest
    return coords


def _gather(columns: Sequence[NDArray[Any]], sources: Ints) -> Ints:
    coords = np.empty((sources.size, len(columns)), dtype=np.int64)
    for rows in chunks(sources.size):
        for mode, column in enumerate(columns):
            coords[rows, mode] = column[sources[rows]]
    return coords


def _is_sorted(keys: list[Ints]) -> bool:
    tied = np.ones(max(keys[0].size - 1, 0), dtype=np.bool_)
    for key in keys:
        if (tied & (key[1:] < key[:-1])).any():
            return False
        tied &= key[1:] == key[:-1]
    return True


def _sort(keys: list[Ints], n_cells: int) -> NDArray[np.intp]:
    """Sort `keys` in place and return the permutation."""
    size = keys[0].size
    bits = size.bit_length()
    if n_cells << bits <= _KEY_RANGE:
        # With the row number in the key's low bits, a plain sort replaces the slower argsort.
        key = keys[0]
        key <<= bits
        key |= np.arange(size)
        key.sort()
        order = key & ((1 << bits) - 1)
        key >>= bits
        return order
    order = np.argsort(keys[0]) if len(keys) == 1 else np.lexsort(keys[::-1])
    _select(keys, order)
    return order


def _select(keys: list[Ints], rows: NDArray[Any]) -> None:
    """Index every key, one at a time so that only one copy is alive."""
    for word in range(len(keys)):
        keys[word] = keys[word][rows]
