"""Which combinations of labels have been seen, as hashes of their positions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Ints
from sparse_io import chunks

Keys = NDArray[np.uint64]

_MOST, _BATCH = 1 << 21, 1 << 20
_MULTIPLIER, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(29)  # Model files depend on these.


def remember(coords: Ints, modes: Sequence[int], earlier: Keys | None = None) -> Keys | None:
    """The sorted keys of the cells' combinations in these modes; None if there are too many."""
    keys = np.zeros(0, np.uint64) if earlier is None else earlier
    for rows in chunks(len(coords), _BATCH):
        keys = np.sort(np.append(keys, hashed(coords[rows][:, modes])))
        if (keys := keys[np.append(True, keys[1:] != keys[:-1])]).size > _MOST:
            return None
    return keys


def is_new(rows: Ints, keys: Keys) -> NDArray[np.bool_]:
    """Which combinations have no key."""
    wanted = hashed(rows)
    return np.asarray(keys[np.minimum(np.searchsorted(keys, wanted), keys.size - 1)] != wanted)


def hashed(rows: Ints) -> Keys:
    """A key for each row."""
    keys = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        keys = (keys + column.astype(np.uint64) + np.uint64(1)) * _MULTIPLIER
        keys ^= keys >> _SHIFT
    return keys
