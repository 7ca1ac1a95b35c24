"""Shares out each cell's count among the components, by their rates there."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf.kernels.jit import kernel
from poissontf.kernels.pool import Pool, Queue
from poissontf.kernels.views import Floats, Ints, offsets, stack


def attribute(
    factors: Sequence[Floats], coords: Ints, values: Floats, pool: Pool
) -> tuple[list[Floats], float]:
    """Each component's events by label, mode by mode; and Σ x log m. Rates must be positive."""
    stacked, starts = stack(factors), offsets([len(factor) for factor in factors])
    out = np.zeros((len(stacked) + 2, stacked.shape[1]))
    rows = np.ascontiguousarray(coords + starts[:-1])
    pool.run(_attribute, 1, 0.0, stacked, rows, np.array(values), out)
    return np.split(out[:-2, : factors[0].shape[1]], starts[1:-1]), float(out[-1, 0])


@kernel
def _attribute(
    queue: Queue, thread: int, stacked: Floats, rows: Ints, values: Floats, out: Floats
) -> None:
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
        out[spare + 1, 0] += values[cell] * math.log(rate)
        for mode in range(rows.shape[1]):
            for r in range(width):
                out[rows[cell, mode], r] += out[spare, r] * (values[cell] / rate)
