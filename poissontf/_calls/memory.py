"""Refusing a fit that cannot fit in memory, before anything is allocated."""

from __future__ import annotations

import math
from collections.abc import Sequence

from sparse_io import memory_limit

_COPIES = 3  # No fit does with less than the start, the iterate and the result.
_HESSIAN_COPIES = 2  # The matrix and its Cholesky factor.


def check_rank_fits(
    shape: Sequence[int],
    nnz: int,
    rank: int,
    limit: int | None,
    solved_rank: int | None = None,
    threads: int = 1,
) -> None:
    """Raise ValueError if the factors, the threads' Hessians and the mode views exceed `limit`.

    `solved_rank` is the highest at which rows are solved, if that is not `rank`.
    """
    hessian = threads * _HESSIAN_COPIES * (solved_rank or rank) ** 2
    needed = 8 * (_COPIES * rank * sum(shape) + hessian) + 4 * len(shape) ** 2 * nnz
    limit = limit or memory_limit()
    if needed > limit:
        cells = f" and {nnz:,} nonzeros" * bool(nnz)
        raise ValueError(
            f"A fit of rank {rank:,} over {sum(shape):,} labels{cells} needs at "
            f"least {_mebibytes(needed)} MiB of memory, and the limit is {_mebibytes(limit)} "
            "MiB. Lower the rank, use fewer labels (a coarser time grain, or only the labels that "
            "occur often), or move the limit with max_memory=..."
        )


def check_ranks_fit(shape: Sequence[int], ranks: Sequence[int], limit: int | None) -> None:
    """The same for a Tucker model and one mode's table. A rank of 0 leaves a mode whole."""
    core = [rank or size for rank, size in zip(ranks, shape, strict=True)]
    table = min(math.prod(core) // own * size for own, size in zip(core, shape, strict=True))
    factors = sum(size * rank for size, rank in zip(shape, ranks, strict=True))
    needed, limit = 8 * (_COPIES * (factors + math.prod(core)) + table), limit or memory_limit()
    if needed > limit:
        raise ValueError(
            f"A fit with a core of {' x '.join(f'{own:,}' for own in core)} needs at least "
            f"{_mebibytes(needed)} MiB of memory, and the limit is {_mebibytes(limit)} MiB. Lower "
            "the ranks, or move the limit with max_memory=..."
        )


def _mebibytes(size: int) -> str:
    return f"{min(size, 2**80) / 2**20:,.1f}"
