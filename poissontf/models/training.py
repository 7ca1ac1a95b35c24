"""What a model remembers of its data and options, so that it can stand alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from sparse_io.schema import EventSchema


@dataclass(frozen=True, eq=False)
class Training:
    """The fitted tensor in summary.

    `marginals` has each label's total count, mode by mode. `schema` says how events became
    cells, and is None for a tensor that came as one. `options` are those that shaped the result.
    """

    nnz: int
    total: float
    marginals: tuple[NDArray[np.float64], ...]
    schema: EventSchema | None
    options: Mapping[str, str | float | None]
