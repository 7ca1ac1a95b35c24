"""Slow, plain versions of the definitions, which share no code with the library."""

import numpy as np


def dense_model(weights, factors):
    operands = [part for n, factor in enumerate(factors) for part in (factor, [n + 1, 0])]
    return np.einsum(weights, [0], *operands, list(range(1, len(factors) + 1)))


def dense_mttkrp(x, factors, mode):
    others = [part for k, f in enumerate(factors) if k != mode for part in (f, [k + 1, 0])]
    return np.einsum(x, list(range(1, x.ndim + 1)), *others, [mode + 1, 0])


def pi(coords, factors, mode):
    """The whole of Π, transposed: a row for each nonzero."""
    return np.prod([f[coords[:, k]] for k, f in enumerate(factors) if k != mode], axis=0)


def phi(X, weights, factors, mode):
    columns = pi(X.coords, factors, mode)
    means = (columns * factors[mode][X.coords[:, mode]]) @ weights
    out = np.zeros_like(factors[mode])
    np.add.at(out, X.coords[:, mode], columns * (X.values / means)[:, None])
    return out


def objective(X, weights, factors):
    return weights.sum() - X.values @ np.log(pi(X.coords, factors, None) @ weights)


def kkt(X, weights, factors):
    scale = min(1.0, X.values.mean())
    return max(
        np.abs(np.minimum(factor * weights / scale, 1 - phi(X, weights, factors, mode))).max()
        for mode, factor in enumerate(factors)
    )


def random_model(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.random((size, rank)) + 0.01 for size in shape]
    return rng.random(rank) + 0.5, [factor / factor.sum(axis=0) for factor in factors]
