"""Which combinations of labels have had events, stored as hashes of their positions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Flags, Ints
from sparse_io import chunks

Hashes = NDArray[np.uint64]

_MOST_COMBINATIONS = 1 << 21
_BATCH = 1 << 20
# Model files hold these hashes, so neither constant may change.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_SHIFT = np.uint64(29)


def hash_rows(rows: Ints) -> Hashes:
    """Hash each row of coordinates."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        hashes = (hashes + column.astype(np.uint64) + np.uint64(1)) * _MULTIPLIER
        hashes ^= hashes >> _SHIFT
    return hashes


def add_combinations(known: Hashes | None, coords: Ints, modes: Sequence[int]) -> Hashes | None:
    """Add the cells' combinations in some modes to sorted hashes. None stands for too many."""
    if known is None:
        return None
    for rows in chunks(len(coords), _BATCH):
        known = np.sort(np.append(known, hash_rows(coords[rows][:, modes])))
        known = known[np.append(True, known[1:] != known[:-1])]
        if known.size > _MOST_COMBINATIONS:
            return None
    return known


def is_new_combination(rows: Ints, known: Hashes) -> Flags:
    """Which rows of coordinates are not among the known ones."""
    wanted = hash_rows(rows)
    nearest = np.minimum(np.searchsorted(known, wanted), known.size - 1)
    return np.asarray(known[nearest] != wanted)
