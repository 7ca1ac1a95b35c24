"""Ways to lower the squared error over the core, whose curvature is a Kronecker product."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import (
    Array,
    Pool,
    Span,
    inline,
    kernel,
    offsets,
    span,
    span_from,
    times_all,
)
from poissontf._solvers.common import nnls

MOST_EXACT_ENTRIES = 256
_REPEATS = 8


def core_at_once(grams: Sequence[Array], gradient: Array, core: Array) -> Array:
    """The exact minimum without bounds."""
    inverses = [np.linalg.pinv(c, 1e-13, hermitian=True) if c.size else c for c in grams]
    moved: Array = core - times_all(gradient, inverses)
    return moved


def core_exactly(grams: Sequence[Array], gradient: Array, core: Array, pool: Pool) -> Array:
    """The exact nonnegative minimum. Each cell of the whole modes is a problem of its own."""
    axes = np.argsort([bool(c.size) for c in grams], kind="stable")
    matrix = functools.reduce(np.kron, [c for c in grams if c.size])
    rows, slopes = (each.transpose(axes).reshape(-1, len(matrix)) for each in (core, gradient))
    solved = nnls(matrix, rows @ matrix - slopes, rows, pool)
    return solved.reshape(core.transpose(axes).shape).transpose(np.argsort(axes))


def core_by_entries(
    grams: Sequence[Array], gradient: Array, core: Array, pool: Pool, ridge: Array | None = None
) -> Array:
    """HALS: each entry in turn, not below 0. `ridge` adds to the curvature's diagonal."""
    axes = np.argsort([bool(c.size) for c in grams], kind="stable")
    own = [c for c in grams if c.size]
    ranks, size = np.array(list(map(len, own))), math.prod(map(len, own))
    rows, slopes, ridges = (
        np.array(each.transpose(axes), order="C").reshape(-1, size)
        for each in (core, gradient, np.zeros_like(core) if ridge is None else ridge)
    )
    sizes = np.cumprod(np.append(ranks, 1)[::-1])[::-1].copy()
    shapes = ranks, sizes, offsets(ranks**2), offsets(sizes)
    spare = np.zeros(sizes.sum()), np.zeros(len(own) + 1), np.zeros(len(own), np.int64)
    pool.call(_passes, rows, slopes, ridges, np.concatenate(own, axis=None), *shapes, *spare)
    return rows.reshape(core.transpose(axes).shape).transpose(np.argsort(axes))


@kernel
def _passes(
    rows: Floats,
    slopes: Floats,
    ridges: Floats,
    grams: Floats,
    ranks: Ints,
    sizes: Ints,
    gram_starts: Ints,
    starts: Ints,
    effects: Floats,
    scales: Floats,
    index: Ints,
) -> None:
    """Coordinate descent at a cost of the core's size times the sum of the ranks, not its square.

    `effects` has a level for each mode `k`: the changes so far in the present slice of the modes
    before it, times the Gram matrices from `k` on. A finished slice is folded into the level
    above. An entry's gradient is then the pass's first, plus one term from each level.
    """
    last, effect, gram = len(ranks) - 1, span(effects), span(grams)
    for row in range(len(rows)):
        x, slope, ridge = span_from(rows, row), span_from(slopes, row), span_from(ridges, row)
        first = 0.0
        for _ in range(_REPEATS):
            change, level, scales[0] = 0.0, 0, 1.0
            for start in range(0, sizes[0], ranks[last]):
                for k in range(level, last):
                    scales[k + 1] = scales[k] * gram[gram_starts[k] + index[k] * (ranks[k] + 1)]
                for r in range(ranks[last]):
                    cell = offset = start + r
                    gradient = slope[cell] + scales[last] * effect[starts[last] + r]
                    for k in range(last):
                        gradient += scales[k] * effect[starts[k] + offset]
                        offset -= index[k] * sizes[k + 1]
                    if gradient < 0.0 or x[cell] > 0.0:
                        line = gram + (gram_starts[last] + r * ranks[last])
                        curvature = max(scales[last] * line[r] + ridge[cell], 1e-200)
                        move = max(-gradient / curvature, -x[cell])
                        x[cell] += move
                        slope[cell] += ridge[cell] * move
                        change += curvature * move * move
                        _add(effect + starts[last], move, line, ranks[last])
                level = last - 1
                while level >= 0:
                    size, rank, done = sizes[level + 1], ranks[level], effect + starts[level + 1]
                    line = gram + (gram_starts[level] + index[level] * rank)
                    for r in range(rank):
                        _add(effect + (starts[level] + r * size), line[r], done, size)
                    for k in range(size):
                        done[k] = 0.0
                    index[level] = (index[level] + 1) % rank
                    if index[level]:
                        break
                    level -= 1
            for cell in range(sizes[0]):
                slope[cell] += effect[cell]
                effect[cell] = 0.0
            first = first if first > 0.0 else change
            if change <= 0.01 * first:
                break


@inline
def _add(target: Span, multiple: float, source: Span, count: int) -> None:
    for k in range(count):
        target[k] += multiple * source[k]
