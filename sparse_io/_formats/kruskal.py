"""A CP model as other programs store it."""

from __future__ import annotations

from typing import NamedTuple

from sparse_io._core import Floats


class Kruskal(NamedTuple):
    """A weight per component, and a (size, rank) matrix per mode. Nothing is normalised."""

    weights: Floats
    factors: list[Floats]
