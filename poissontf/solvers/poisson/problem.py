"""A tensor prepared for the Poisson solvers, and the form in which they hand models around."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf.kernels.masks import Mask
from poissontf.kernels.pool import Pool
from poissontf.kernels.views import Floats, Ints, mode_views
from poissontf.solvers.poisson.row import Settings
from poissontf.solvers.poisson.threads import ThreadedModes

_UNIT_SAMPLE = 10_000


class Model(NamedTuple):
    """Weights in the problem's unit, and factors over its rows whose columns sum to 1."""

    weights: Floats
    factors: list[Floats]

    def pick(self, components: Ints) -> Model:
        return Model(self.weights[components], [f[:, components] for f in self.factors])

    def join(self, other: Model) -> Model:
        pairs = zip(self.factors, other.factors, strict=True)
        return Model(np.concatenate([self.weights, other.weights]), [np.hstack(p) for p in pairs])


class Problem:
    """A tensor prepared for fitting, without its empty slices, whose best loadings are 0.

    Solvers count in multiples of `unit`, about the data's small values (1 for ordinary counts).
    Their constants then mean the same for events, bytes and shares.
    """

    def __init__(
        self,
        coords: Ints,
        values: Floats,
        shape: Sequence[int],
        pool: Pool,
        mask: Mask | None = None,
    ) -> None:
        self.coords, self.values, self.full_shape, self.pool = coords, values, tuple(shape), pool
        self.views, self.slices = mode_views(coords, values, shape, pool, compact=True)
        self.shape = self.views[0].shape
        self.mask = mask.restricted(self.slices) if mask and (mask.blocks or mask.lattice) else None
        sample = np.sort(values[:: 1 + values.size // _UNIT_SAMPLE])
        self.unit = float(
            max(sample[sample.size // 10], 1e-3 * sample[(sample.size - 1) * 9 // 10])
        )
        self.total = float(values.sum()) / self.unit
        kkt_scale = self.unit / min(1.0, self.unit * self.total / values.size)
        smallest = float(values.min()) / self.unit
        self.largest = float(values.max()) / self.unit
        # The largest value but for a few, and about the total if all were cut to that.
        self.usual_top = (
            float(sample[max(0, sample.size - 2 - min(sample.size // 20, 9))]) / self.unit
        )
        usual = np.minimum(sample / self.unit, self.usual_top)
        self.usual_total = float(usual.mean()) * values.size
        self.measuring = Settings(self.unit, kkt_scale, smallest)
        self._modes: dict[int, ThreadedModes] = {}

    def modes(self, rank: int) -> ThreadedModes:
        """What solves a mode at this rank. Only the latest rank's workspace is kept."""
        if rank not in self._modes:
            self._modes.clear()
            self._modes[rank] = ThreadedModes(self.views, rank, self.pool)
        return self._modes[rank]

    def rows(self, nonzeros: slice | Ints) -> Ints:
        """The coordinates of some nonzeros, as rows of the factors."""
        rows = self.coords[nonzeros].astype(np.int64)
        for mode, kept in enumerate(self.slices):
            if kept.size < self.full_shape[mode]:
                rows[:, mode] = np.searchsorted(kept, rows[:, mode])
        return rows

    def expanded(self, model: Model) -> tuple[Floats, list[Floats]]:
        """The model in the data's units and full shape."""
        factors = [np.zeros((size, model.weights.size)) for size in self.full_shape]
        for full, rows, factor in zip(factors, self.slices, model.factors, strict=True):
            full[rows] = factor
        return model.weights * self.unit, factors

    def capped(self, cap: float) -> Problem:
        """The same problem with no value above `cap` units. The two share their memory."""
        problem, cut = copy.copy(self), self.values > cap * self.unit
        problem.total = float(self.values.sum(where=~cut)) / self.unit + cap * int(cut.sum())
        problem.largest, problem.measuring = cap, self.measuring._replace(cap=cap)
        return problem
