"""A model's unobserved cells, on its label axes and an axis of any time bins."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._data import CellSet, intersect
from poissontf._kernels import Block, Mask, Pool
from poissontf._state import ModelState

_BINS = -1  # Stands for the time axis among a model's modes.
_LEAST_OBSERVED = 1e-6


def unobserved_in_bins(
    state: ModelState, labels: Sequence[pd.Index], starts: Ints, order: Sequence[int]
) -> CellSet:
    """Carry the unobserved cells over to some bins, and to `labels` that extend each mode's.

    `order` has a mode for each axis. One of the time axis's modes stands for the bins.
    """
    training, axis = state.training, state.time_axis
    time_modes = set(axis.modes if axis else ())
    axes = [_BINS if mode in time_modes else mode for mode in order]
    blocks = []
    for block in training.unobserved.all_blocks(labels, training.exposure):
        if axis is not None and time_modes & set(block.modes):
            rows = axis.phases(starts) or (pd.Index(state.held_bins).get_indexer(pd.Index(starts)),)
            link = Block((*axis.modes, _BINS), np.column_stack([*rows, np.arange(starts.size)]))
            modes, coords, _ = intersect(block, link)
            kept = [mode for mode in modes if mode not in time_modes]
            block = Block(tuple(kept), coords[:, [modes.index(mode) for mode in kept]])
        blocks.append(block._replace(modes=tuple(map(axes.index, block.modes))))
    return CellSet([starts.size if mode == _BINS else len(labels[mode]) for mode in axes], blocks)


def observed_shares(
    factors: Sequence[Floats], mode: int, mask: Mask, pool: Pool, penalties: Floats | float = 0.0
) -> Floats | float:
    """The share of each component that is observed, for each label of a mode.

    With `penalties`, unobserved mass counts by them too.
    """
    if not mask.blocks:
        return 1.0
    shares = mask.observed_shares_by_row(factors, mode, pool)
    return np.maximum(shares + penalties * (1 - shares), _LEAST_OBSERVED)
