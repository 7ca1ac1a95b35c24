"""A Tucker model as one column of variables, which is how descents and checkpoints hold it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, column_lengths, core_shape, rescaled

Tucker = tuple[Array, list[Array]]


class Layout:
    """Each factor by rows, and then the core. `modes` are those that are compressed."""

    def __init__(self, factors: Sequence[Array]) -> None:
        self.modes = [mode for mode, factor in enumerate(factors) if factor.size]
        self.shapes = [*(factor.shape for factor in factors), core_shape(factors)]
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        self.places = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = ends[-1]

    def split(self, point: Array) -> Tucker:
        """The core and the factors, as views."""
        parts = zip(self.places, self.shapes, strict=True)
        *factors, core = (point[place].reshape(shape) for place, shape in parts)
        return core, factors


def to_point(core: Array, factors: Sequence[Array]) -> Array:
    """Lay a model out as a point, which `Layout.split` inverts."""
    return np.concatenate([*factors, core], axis=None)[:, None]


def with_unit_columns(core: Array, factors: Sequence[Array]) -> Tucker:
    """The same model with columns of length 1."""
    return rescaled(core, factors, list(map(column_lengths, factors)))


def sorted_by_size(core: Array, factors: Sequence[Array], sizes: Sequence[Array]) -> Tucker:
    """The same model, in which each mode's columns come by falling size."""
    columns = list(factors)
    for mode, factor in enumerate(factors):
        if factor.size:
            order = np.argsort(-sizes[mode], kind="stable")
            core, columns[mode] = core.take(order, mode), factor[:, order]
    return core, columns
