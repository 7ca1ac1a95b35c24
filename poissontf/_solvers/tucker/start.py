"""Where a least-squares descent starts, if it does not keep the factors orthogonal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, Dense, Sparse, core_shape, gram, times_all
from poissontf._solvers.common import inner
from poissontf._solvers.tucker.core_update import core_at_once, core_by_entries
from poissontf._solvers.tucker.layout import Tucker, with_unit_columns


def anchored(basis: Array) -> Array:
    """A nonnegative factor near the span of an orthonormal one.

    Each column is 1 at one extreme label and 0 at the others. If the labels of a nonnegative
    factor include a pure one for each column, this is that factor.
    """
    from scipy.linalg import qr

    if not basis.size:
        return basis
    anchors = qr(basis.T, mode="r", pivoting=True, check_finite=False)[1][: basis.shape[1]]
    factor: Array = np.maximum(basis @ np.linalg.pinv(basis[anchors]), 0.0)
    return factor


def with_core(tensor: Dense | Sparse, factors: Sequence[Array], nonnegative: bool) -> Tucker:
    """Add a core that suits the factors."""
    blank, columns = with_unit_columns(np.zeros(core_shape(factors)), factors)
    grams, target = list(map(gram, columns)), tensor.ttm(columns)
    core = core_at_once(grams, -target, blank)
    if not nonnegative:
        return core, columns
    core = np.maximum(core, 0.0) + 1e-3 * np.abs(core).mean()
    fitted = times_all(core, grams)
    scale = max(inner(core, target), 0.0) / max(inner(core, fitted), 1e-200)
    return core_by_entries(grams, scale * fitted - target, scale * core, tensor.pool), columns
