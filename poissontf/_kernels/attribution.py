"""Shares out each cell's count among the components, by their rates there."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.jit import kernel
from poissontf._kernels.pool import Pool
from poissontf._kernels.views import offsets, stack


def attribute(factors: Sequence[Floats], coords: Ints, values: Floats, pool: Pool) -> list[Floats]:
    """Each component's events by label, mode by mode. Rates must be positive."""
    stacked, starts = stack(factors), offsets([len(factor) for factor in factors])
    out = np.zeros((len(stacked) + 1, stacked.shape[1]))  # The last row is the kernel's scratch.
    rows = np.ascontiguousarray(coords + starts[:-1])
    pool.call(_attribute, stacked, rows, np.array(values), out)
    return np.split(out[:-1, : factors[0].shape[1]], starts[1:-1])


@kernel
def _attribute(stacked: Floats, rows: Ints, values: Floats, out: Floats) -> None:
    spare, width = len(stacked), stacked.shape[1]
    for cell in range(len(rows)):
        for r in range(width):
            out[spare, r] = 1.0
        for mode in range(rows.shape[1]):
            for r in range(width):
                out[spare, r] *= stacked[rows[cell, mode], r]
        rate = 0.0
        for r in range(width):
            rate += out[spare, r]
        for mode in range(rows.shape[1]):
            for r in range(width):
                out[rows[cell, mode], r] += out[spare, r] * (values[cell] / rate)
