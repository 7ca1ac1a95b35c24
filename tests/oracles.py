"""Slow, plain versions of the definitions, which share no code with the library."""

import numpy as np

from benchmarks.truth import divergence, kkt, objective, phi, pi

__all__ = [
    "dense_model",
    "dense_mttkrp",
    "divergence",
    "jacobian",
    "kkt",
    "objective",
    "phi",
    "pi",
    "random_model",
]


def dense_model(weights, factors):
    operands = [part for n, factor in enumerate(factors) for part in (factor, [n + 1, 0])]
    return np.einsum(weights, [0], *operands, list(range(1, len(factors) + 1)))


def dense_mttkrp(x, factors, mode):
    others = [part for k, f in enumerate(factors) if k != mode for part in (f, [k + 1, 0])]
    return np.einsum(x, list(range(1, x.ndim + 1)), *others, [mode + 1, 0])


def random_model(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.random((size, rank)) + 0.01 for size in shape]
    return rng.random(rank) + 0.5, [factor / factor.sum(axis=0) for factor in factors]


def jacobian(factors):
    """Of all cells in C order, in the entries of the factors stacked and flattened."""
    columns = []
    for mode, factor in enumerate(factors):
        for unit in np.eye(factor.size):
            moved = [unit.reshape(factor.shape) if k == mode else f for k, f in enumerate(factors)]
            columns.append(dense_model(np.ones(factor.shape[1]), moved).ravel())
    return np.column_stack(columns)


def dense_tucker(core, factors, skip=None):
    """The core times the factors, of which an empty one is the identity."""
    for mode, factor in enumerate(factors):
        if factor.size and mode != skip:
            core = np.moveaxis(np.tensordot(factor, core, (1, mode)), 0, mode)
    return core


def unfold(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def random_tucker(shape, ranks, seed=0):
    """A rank of 0 leaves a mode whole."""
    rng = np.random.default_rng(seed)
    core = rng.random([rank or size for size, rank in zip(shape, ranks, strict=True)])
    return core, [rng.random(each) for each in zip(shape, ranks, strict=True)]
