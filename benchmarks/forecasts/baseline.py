"""Ten lines of pandas: two moving averages of each pair, and its labels' shares."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.truth import Floats

_PAIR_DECAYS = 0.5, 0.95
_LABEL_DECAY = 0.9
_TRIALS = 4
_UNIFORM = 0.03


def among_known(past: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows both of whose labels have come up before."""
    return rows[rows["a"].isin(past["a"].unique()) & rows["b"].isin(past["b"].unique())]


def pair_shares(past: pd.DataFrame, cells: pd.DataFrame) -> Floats:
    """The three forecasts, mixed in the proportions that did best on the last four bins."""
    trials, counts = [], []
    for time in np.sort(past["time"].unique())[1:][-_TRIALS:]:
        before = past[past["time"] < time]
        rows = among_known(before, past[past["time"] == time])
        trials.append(_three_forecasts(before, rows))
        counts.append(rows["n"].to_numpy(float))
    shares, events = np.vstack(trials), np.concatenate(counts)
    weights = np.full(3, 1 / 3)
    for _ in range(200):
        weights *= (events / (shares @ weights)) @ shares / events.sum()
    return np.asarray(_three_forecasts(past, cells) @ ((1 - _UNIFORM) * weights + _UNIFORM / 3))


def _three_forecasts(past: pd.DataFrame, cells: pd.DataFrame) -> Floats:
    ages = past["time"].rank(method="dense", ascending=False) - 1
    wanted = pd.MultiIndex.from_frame(cells[["a", "b"]])
    columns = []
    for decay in _PAIR_DECAYS:
        sums = (past["n"] * decay**ages).groupby([past["a"], past["b"]]).sum()
        columns.append((sums / sums.sum()).reindex(wanted, fill_value=0).to_numpy())
    independent = np.ones(len(cells))
    for mode in "ab":
        sums = (past["n"] * _LABEL_DECAY**ages).groupby(past[mode]).sum() + 0.5
        independent *= (sums / sums.sum()).reindex(cells[mode]).to_numpy()
    return np.column_stack([*columns, independent])
