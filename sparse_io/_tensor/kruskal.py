"""A CP model as other programs store it, which a tensor file may hold in place of data."""

from __future__ import annotations

from typing import Any, NamedTuple

from numpy.typing import NDArray

from sparse_io._arrays import Floats
from sparse_io._tensor.tensor import SparseTensor


class Kruskal(NamedTuple):
    """A weight per component, and a (size, rank) matrix per mode. Nothing is normalised."""

    weights: Floats
    factors: list[Floats]


# What a file of arrays can hold.
Content = SparseTensor | Kruskal | NDArray[Any]
