"""A CP model's values at given cells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf.kernels.views import Floats, Ints

_BATCH_ITEMS = 1 << 16


def model_values(weights: Floats, factors: Sequence[Floats], coords: Ints) -> Floats:
    """The model's mean at each row of `coords`, in batches that fit the cache."""
    out = np.empty(len(coords))
    batch = max(1, _BATCH_ITEMS // len(weights))
    for start in range(0, len(coords), batch):
        cells = coords[start : start + batch]
        terms = weights * factors[0][cells[:, 0]]
        for mode in range(1, len(factors)):
            terms *= factors[mode][cells[:, mode]]
        terms.sum(axis=1, out=out[start : start + batch])
    return out
