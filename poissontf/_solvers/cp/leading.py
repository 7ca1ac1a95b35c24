"""A start at rank one, where each strong component of the data is a local minimum."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, Tensor, balanced

CANDIDATES, _SWEEPS = 16, 6


def strongest(tensor: Tensor, candidates: Sequence[Array], nonnegative: bool) -> Array | None:
    """Run the power method from each column of the factors at once, and return the best point."""
    conjugates = [factor / np.linalg.norm(factor, axis=0) for factor in candidates]
    for _ in range(_SWEEPS):
        for mode, product in enumerate(tensor.sweep(conjugates)):
            product = np.maximum(product, 0.0) if nonnegative else product
            weights = np.linalg.norm(product, axis=0)
            conjugates[mode] = product.conj() / np.where(weights > 0, weights, 1.0)
    if not weights[best := int(weights.argmax())] > 0:
        return None
    return np.vstack(balanced(weights[[best]], [each[:, [best]].conj() for each in conjugates]))
