"""What a model remembers of its data and options, so that it can stand alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from poissontf._arrays import Floats, Ints

if TYPE_CHECKING:
    from sparse_io import EventSchema


@dataclass(frozen=True, eq=False)
class Unobserved:
    """Blocks, as their modes and coordinates there; and the modes of diagonals.

    A diagonal stays a rule, as labels that come later fall under it too.
    """

    blocks: tuple[tuple[tuple[int, ...], Ints], ...] = ()
    diagonals: tuple[tuple[int, ...], ...] = ()


class Dispersion:
    """A ratio of variance to mean, or the counts and means from which to estimate it.

    Most fits never need it, and the estimate would be a good part of a small fit's time.
    """

    def __init__(self, known: float | tuple[Floats, Floats] = 1.0) -> None:
        self._known = known

    def __float__(self) -> float:
        if isinstance(known := self._known, tuple):
            from poissontf._analysis.tails import estimate_dispersion

            # A fit's means sum to the counts' total, so the empty cells have the difference.
            known = self._known = estimate_dispersion(*known, float((known[0] - known[1]).sum()))
        return known


@dataclass(frozen=True, eq=False)
class Training:
    """The fitted tensor in summary, without its unobserved cells.

    `marginals` has each label's total count, mode by mode. `schema` says how events became
    cells, and is None for a tensor that came as one. `options` are those that shaped the result.
    `combinations` are those of the labels that are no times, unless there were too many.

    After an update, `memory` has the weight that each time bin still has or, for cycles, how
    often each phase has come up; without times, `batches` has digests of what was added.
    `loss` names that of a `CPModel`, which has only the first five and no marginals.
    """

    nnz: int
    total: float
    marginals: tuple[Floats, ...]
    schema: EventSchema | None
    options: Mapping[str, str | float | None]
    unobserved: Unobserved = field(default_factory=Unobserved)
    exposure: Sequence[Floats | None] = ()
    dispersion: Dispersion = field(default_factory=Dispersion)
    combinations: NDArray[np.uint64] | None = None
    memory: Floats | None = None
    batches: tuple[str, ...] = ()
    loss: str | None = None

    @property
    def unit(self) -> float:
        """The size of one event: 1, or less for small weights."""
        return min(1.0, self.total / max(self.nnz, 1))
