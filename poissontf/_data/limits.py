"""How large a fit may be: the memory that it needs, and the rank that its data can fill."""

from __future__ import annotations

import math
from collections.abc import Sequence

from sparse_io import memory_limit

_FACTOR_COPIES = 3  # No fit does with less than the start, the iterate and the result.
_HESSIAN_COPIES = 2  # The matrix and its Cholesky factor.
_ALWAYS_FITTED = 32  # So few components are quick, and may still share the cells among them.


def useful_rank(rank: int, nnz: int) -> int:
    """How many components are worth fitting. One for each nonzero already fits exactly."""
    return min(rank, max(nnz, _ALWAYS_FITTED))


def check_rank_fits(
    shape: Sequence[int],
    nnz: int,
    rank: int,
    limit: int | None,
    solved_rank: int | None = None,
    threads: int = 1,
) -> None:
    """Refuse a CP fit whose factors, Hessians and mode views alone exceed `limit` bytes.

    `solved_rank` is the highest at which rows are solved, if that is not `rank`.
    """
    factors = _FACTOR_COPIES * rank * sum(shape)
    hessians = threads * _HESSIAN_COPIES * (solved_rank or rank) ** 2
    fit = f"A fit of rank {rank:,} over {sum(shape):,} labels"
    _check_memory(
        8 * (factors + hessians) + 4 * len(shape) ** 2 * nnz,
        limit,
        f"{fit} and {nnz:,} nonzeros" if nnz else fit,
        "Lower the rank, use fewer labels (a coarser time grain, or only the labels that occur "
        "often)",
    )


def check_core_fits(shape: Sequence[int], ranks: Sequence[int], limit: int | None) -> None:
    """Refuse a Tucker fit whose model and smallest partial product alone exceed `limit` bytes.

    A rank of 0 leaves a mode whole.
    """
    core = [rank or size for rank, size in zip(ranks, shape, strict=True)]
    product = min(math.prod(core) // own * size for own, size in zip(core, shape, strict=True))
    factors = sum(size * rank for size, rank in zip(shape, ranks, strict=True))
    _check_memory(
        8 * (_FACTOR_COPIES * (factors + math.prod(core)) + product),
        limit,
        f"A fit with a core of {' x '.join(f'{size:,}' for size in core)}",
        "Lower the ranks",
    )


def _check_memory(needed: int, limit: int | None, subject: str, cure: str) -> None:
    limit = limit or memory_limit()
    if needed > limit:
        raise ValueError(
            f"{subject} needs at least {_mebibytes(needed)} MiB of memory, and the limit is "
            f"{_mebibytes(limit)} MiB. {cure}, or move the limit with max_memory=..."
        )


def _mebibytes(size: int) -> str:
    return f"{min(size, 2**80) / 2**20:,.1f}"
