"""The Kronecker product of the factors' rows at a nonzero, as the Tucker kernels need it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels.cores import core_shape
from poissontf._kernels.jit import inline
from poissontf._kernels.pool import Pool
from poissontf._kernels.simd import LANES, aligned_zeros, load, store
from poissontf._kernels.spans import Span, span, span_from
from poissontf._kernels.views import ModeView, offsets, padded


class Rows(NamedTuple):
    """The factors of the modes other than a view's. The product leaves out the one at `apart`."""

    stacked: Floats
    ranks: Ints
    apart: int
    scratch: Floats  # Two buffers for each thread.


def rows_of(view: ModeView, factors: Sequence[Floats], apart: int, pool: Pool) -> Rows:
    """`apart` is the position among the others of a mode whose factor is not needed; or -1 for
    the last, whose factor is stacked all the same. A whole mode that is needed gets an identity.
    """
    if tuple(map(len, factors)) != view.shape:  # The kernels have no bounds checks.
        raise ValueError(f"Expected factors with {view.shape} rows.")
    others, shape = [k for k in range(len(factors)) if k != view.mode], core_shape(factors)
    used = [k for position, k in enumerate(others) if position != apart]
    starts, apart = offsets(view.shape), apart % len(others)
    stacked = aligned_zeros((starts[-1], padded(max((shape[k] for k in used), default=1))))
    for k in used:
        own = factors[k] if factors[k].size else np.eye(shape[k])
        stacked[starts[k] : starts[k + 1], : shape[k]] = own
    ranks = np.array([shape[k] for k in others])
    size = padded(math.prod(np.delete(ranks, apart).tolist())) + 2 * LANES
    return Rows(stacked, ranks, apart, aligned_zeros((pool.threads, 2 * size + 64)))


@inline
def kronecker(factors: Rows, others: Span, thread: int) -> tuple[Span, int]:
    """The product of the rows `others`, with the last mode's index fastest; and its length."""
    ranks, spare = span(factors.ranks), span_from(factors.scratch, thread)
    product, size, is_first = spare + (factors.scratch.shape[1] - 64) // 2, 1, True
    if factors.ranks.size == 1:
        product[0] = 1.0
    half = product
    for k in range(factors.ranks.size):
        if k != factors.apart:
            row, rank = span_from(factors.stacked, others[k]), ranks[k]
            if is_first:
                product, is_first = row, False
            else:
                for s in range(size):  # A row's padding is overwritten by the next.
                    for r in range(0, rank, LANES):
                        store(spare, s * rank + r, load(row, r) * product[s])
                product, spare, half = spare, half, spare
            size *= rank
    return product, size
