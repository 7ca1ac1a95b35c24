"""Count tensors drawn from a known model (Hansen, Plantenga and Kolda 2015, Appendix A)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Floats
from poissontf._checks import check_integer, check_number
from sparse_io import SparseTensor

_BACKGROUND = 0.1
_BATCH = 1 << 18  # Events drawn at a time, few enough to be shuffled in cache.


def planted(
    shape: Sequence[int] = (200, 300, 400),
    rank: int = 20,
    events: int = 500_000,
    *,
    boosted: float = 0.2,
    boost: float = 10.0,
    spread: float | None = None,
    seed: int = 0,
) -> tuple[SparseTensor, tuple[Floats, tuple[Floats, ...]]]:
    """Draw a random model, then events from it. The defaults give the paper's rank-20 problem.

    Parameters
    ----------
    shape, rank, events
        The tensor's shape, the number of components, and the tensor's total.
    boosted, boost
        In each column the share `boosted` of the entries (one at least) is
        ``1 + boost * rank * U(0, 1)`` and the rest are 0.1, before the column is scaled.
    spread
        If given, every column after the first becomes ``first + spread * column``. Smaller
        values make the components more alike; the paper uses 0.5.
    seed
        Fixes the model and the events.

    Returns
    -------
    tensor, (weights, factors)
        The counts and the model behind them: columns sum to 1, and the weights, heaviest first,
        to `events`.
    """
    sizes = list(shape) if isinstance(shape, Iterable) else []
    if len(sizes) < 2:
        raise ValueError(f"shape must list the sizes of at least two modes, not {shape!r}.")
    sizes = [check_integer("Each size in shape", size, 1) for size in sizes]
    rank = check_integer("rank", rank, 1)
    events = check_integer("events", events, 1)
    boost = check_number("boost", boost)
    if check_number("boosted", boosted, zero=False) > 1:
        raise ValueError(f"boosted is a share of a column's entries: at most 1, not {boosted!r}.")
    if spread is not None:
        spread = check_number("spread", spread)
    rng = np.random.default_rng(check_integer("seed", seed, 0))

    factors = [_boosted_columns(size, rank, boosted, boost, rng) for size in sizes]
    weights = rng.random(rank)
    for factor in factors:
        if spread is not None:
            factor[:, 1:] = factor[:, :1] + spread * factor[:, 1:]
        sums = factor.sum(axis=0)
        factor /= sums
        weights *= sums
        weights /= weights.sum()
    heaviest = np.argsort(-weights, kind="stable")
    weights = weights[heaviest]
    factors = [np.ascontiguousarray(factor[:, heaviest]) for factor in factors]

    coords, counts = _count(_draw(weights, factors, events, rng), tuple(sizes), events)
    weights *= events
    for array in (weights, *factors):
        array.setflags(write=False)
    return SparseTensor(coords, counts, tuple(sizes)), (weights, tuple(factors))


def _boosted_columns(
    size: int, rank: int, boosted: float, boost: float, rng: np.random.Generator
) -> Floats:
    factor = np.full((size, rank), _BACKGROUND)
    n_boosted = max(1, round(boosted * size))
    for column in factor.T:
        rows = rng.choice(size, n_boosted, replace=False)
        column[rows] = 1.0 + boost * rank * rng.random(n_boosted)
    return factor


def _draw(
    shares: Floats, factors: Sequence[Floats], events: int, rng: np.random.Generator
) -> Iterator[list[NDArray[np.int64]]]:
    """Yield batches of events, as an array of indices per mode."""
    batch = max(_BATCH, *(len(factor) for factor in factors))
    for component, total in enumerate(rng.multinomial(events, shares)):
        for done in range(0, total, batch):
            # Multinomial totals in random order are independent draws, and cheaper than those.
            tallies = [rng.multinomial(min(batch, total - done), f[:, component]) for f in factors]
            indices = [np.repeat(np.arange(tally.size), tally) for tally in tallies]
            for index in indices[1:]:
                rng.shuffle(index)
            yield indices


def _count(
    batches: Iterator[list[NDArray[np.int64]]], shape: tuple[int, ...], events: int
) -> tuple[NDArray[np.integer[Any]], Floats]:
    """Return coordinates and counts, holding only one integer per event where a cell fits one."""
    n_cells = math.prod(shape)
    if n_cells >= 2**63:
        return np.concatenate([np.column_stack(batch) for batch in batches]), np.ones(events)

    cells = np.empty(events, dtype=np.uint32 if n_cells < 2**32 else np.int64)
    filled = 0
    for batch in batches:
        cells[filled : filled + batch[0].size] = np.ravel_multi_index(batch, shape)
        filled += batch[0].size
    cells.sort()
    edges = np.flatnonzero(np.concatenate(([True], cells[1:] != cells[:-1], [True])))
    cells = cells[edges[:-1]]
    counts = np.subtract(edges[1:], edges[:-1], dtype=np.float64)
    del edges

    coords = np.empty((cells.size, len(shape)), dtype=np.int32 if max(shape) < 2**31 else np.int64)
    for mode in reversed(range(len(shape))):
        np.divmod(cells, shape[mode], out=(cells, coords[:, mode]), casting="unsafe")
    return coords, counts
