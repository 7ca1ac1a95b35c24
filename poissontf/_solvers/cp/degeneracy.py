"""Telling when a CP model is on its way to a minimum that does not exist."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Flags
from poissontf._kernels import Array, gram, product_without

_HEAVY, _OPPOSED = 2.0, -0.8


def diverging(weights: Array, factors: Sequence[Array], objective: float) -> Flags:
    """The components that are far heavier than the model, and cancelled by another.

    The columns have length 1. An exact fit is a minimum, and a matrix always has one.
    """
    signs, sizes = np.outer(np.sign(weights), np.sign(weights)), np.abs(weights)
    cosines = signs * product_without([gram(factor) for factor in factors]).real
    energy = sizes @ cosines @ sizes
    may_diverge = len(factors) > 2 and not 0 <= objective < 1e-20 * energy
    chosen: Flags = may_diverge & (sizes**2 > _HEAVY**2 * energy) & (cosines.min(axis=0) < _OPPOSED)
    return chosen
