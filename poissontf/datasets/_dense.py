"""Dense tensors that are hard for least-squares CP."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._checks import check_integer, check_number
from poissontf._kernels import Array, to_dense


def collinear(
    shape: Sequence[int],
    rank: int,
    spread: float = 0.5,
    *,
    noise: float = 0.0,
    close: int | None = None,
    complex: bool = False,
    seed: int = 0,
) -> tuple[Array, tuple[Array, list[Array]]]:
    """Return a tensor whose components point almost one way, and its `(weights, factors)`.

    For orthonormal `u`, each mode has the columns `u₁` and `u₁ + spread × uᵣ`.

    Parameters
    ----------
    noise
        The size of white Gaussian noise relative to the tensor's: 0.01 is 40 dB.
    close
        Make only this many columns collinear, and the rest orthogonal. 2 is a bottleneck.
    """
    rank = check_integer("rank", rank, 1)
    spread = check_number("spread", spread, zero=False)
    noise = check_number("noise", noise)
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    close = rank if close is None else check_integer("close", close, 1)
    if np.ndim(shape) != 1 or len(shape) < 2:
        raise ValueError(f"shape must have the sizes of two or more modes, not {shape!r}.")

    def normal(*sizes: int) -> Array:
        real = rng.standard_normal(sizes)
        return (real + 1j * rng.standard_normal(sizes)) / np.sqrt(2) if complex else real

    factors = [np.linalg.qr(normal(check_integer("Each size", n, rank), rank))[0] for n in shape]
    for factor in factors:
        factor[:, 1:close] = factor[:, :1] + spread * factor[:, 1:close]
    tensor = to_dense(np.ones(rank), factors)
    if noise:
        tensor += noise * np.linalg.norm(tensor) / np.sqrt(tensor.size) * normal(*shape)
    return tensor, (np.ones(rank), factors)


def border_rank(size: int = 10, *, seed: int = 0) -> Array:
    """Return a cube of rank 3 that models of rank 2 come ever closer to, as their weights grow."""
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    x, y = rng.standard_normal((2, 3, check_integer("size", size, 2), 1))
    return to_dense(np.ones(3), [np.where(np.arange(3) == k, y[k], x[k]) for k in range(3)])


def matrix_multiplication(size: int) -> Array:
    """Return the tensor whose rank is the fewest products that multiply two square matrices."""
    size = check_integer("size", size, 1)
    i, j, k = np.indices((size,) * 3)
    tensor = np.zeros((size * size,) * 3)
    tensor[i * size + j, j * size + k, i * size + k] = 1.0
    return tensor
