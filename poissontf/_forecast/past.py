"""What came before a forecast: the totals of its rows in the bins that the model holds."""

from __future__ import annotations

import numpy as np
import pandas as pd

from poissontf._events import read_cells
from poissontf._forecast.predictor import Predictor
from poissontf._forecast.terms import Rows
from poissontf._state import ModelState


def past_totals(state: ModelState, cells: pd.DataFrame | None, n_bins: int) -> pd.DataFrame:
    """The last bins' totals, with a column for each of some distinct `cells`, or one for all.

    Bins that went unrecorded, or that the model has forgotten, are NaN.
    """
    timeline, memory = Predictor.of(state).timeline, state.training.memory
    first = max(timeline.starts.size - n_bins, 0)
    totals = timeline.totals[first:, None].copy()
    if cells is not None:
        chosen = read_cells(state, cells)
        totals = np.full((len(totals), len(cells)), np.nan)
        if memory is not None:
            columns = [state.label_axes.index(mode) for mode in chosen.columns]
            rows = Rows(chosen.coords).find(memory.coords[:, columns].astype(np.int64))
            is_wanted = (rows >= 0) & (memory.bins >= first)
            totals[max(memory.first - first, 0) :] = 0.0
            places = memory.bins[is_wanted] - first, rows[is_wanted]
            np.add.at(totals, places, memory.values[is_wanted])
    totals[timeline.recorded[first:] == 0] = np.nan
    return pd.DataFrame(totals, timeline.axis.labels(timeline.starts[first:]))
