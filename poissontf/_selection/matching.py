"""Pairing the components of two CP models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Floats


class Pairing(NamedTuple):
    """Component `first[k]` of one model goes with component `second[k]` of the other."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]
    scores: Floats


def pair_components(first: Sequence[Floats], second: Sequence[Floats]) -> Pairing:
    """Pair components so that their summed scores are largest; the lower rank's all get a pair.

    A pair's score is the absolute product of its columns' cosines, and 0 with a column of zeros.
    """
    from scipy.optimize import linear_sum_assignment

    scores = np.ones((first[0].shape[1], second[0].shape[1]))
    for a, b in zip(first, second, strict=True):
        scores *= np.minimum(np.abs(_unit_columns(a).conj().T @ _unit_columns(b)), 1.0)
    rows, columns = linear_sum_assignment(scores, maximize=True)
    return Pairing(rows, columns, scores[rows, columns])


def _unit_columns(factor: Floats) -> Floats:
    # Dividing by the largest entry first keeps the squares from overflowing or vanishing.
    largest = np.abs(factor).max(axis=0)
    scaled = factor / np.where(largest > 0, largest, 1.0)
    unit: Floats = scaled / np.maximum(np.linalg.norm(scaled, axis=0), 1.0)
    return unit
