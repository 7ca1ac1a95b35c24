"""How each label's events divide among the components, and which labels are alike in that."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._checks import check_integer
from poissontf._data import find_mode
from poissontf._state import ModelState
from sparse_io import did_you_mean, find_positions, is_text, make_index, show

_PRIOR_EVENTS = 4.0  # A label's own events and the prior weigh alike when it has so many.


def membership(state: ModelState, mode: str | int) -> pd.DataFrame:
    """See `PoissonModel.membership`."""
    position = find_mode(state.mode_names, mode)
    return pd.DataFrame(
        label_shares(state, position), state.labels[position].view(), state.components
    )


def similar(state: ModelState, mode: str | int, label: Any, n: int) -> pd.DataFrame:
    """See `PoissonModel.similar`."""
    n = check_integer("n", n, 1)
    position = find_mode(state.mode_names, mode)
    shares, row = label_shares(state, position), _find_label(state, position, label)
    has_events = ~np.isnan(shares[:, 0])
    if not has_events[row]:
        raise ValueError(f"The label {show(label)} has no events, so none is like it.")
    others = np.setdiff1d(np.flatnonzero(has_events), row)

    events = state.training.marginals[position][others]
    weights, _ = state.means()
    evidence = events / (state.training.unit * float(state.training.dispersion))
    posterior = shares[others] * evidence[:, None] + _PRIOR_EVENTS * weights / weights.sum()
    similarity = _expected_roots(posterior) @ np.sqrt(shares[row])
    best = np.argsort(-similarity, kind="stable")[:n]
    labels = state.labels[position].take(others[best])
    return pd.DataFrame({"label": labels, "similarity": similarity[best], "events": events[best]})


def label_shares(state: ModelState, mode: int) -> Floats:
    """Each label's share in each component; NaN for a label without events."""
    weights, factors = state.means()
    events = factors[mode] * weights
    totals = events.sum(axis=1, keepdims=True)
    has_events = (totals > 0) & (state.training.marginals[mode][:, None] > 0)
    shares: Floats = events / np.where(has_events, totals, np.nan)
    return shares


def _expected_roots(concentrations: Floats) -> Floats:
    """The mean of each share's square root, under each row's Dirichlet distribution."""
    from scipy.special import poch

    roots: Floats = poch(concentrations, 0.5) / poch(concentrations.sum(axis=1, keepdims=True), 0.5)
    return roots


def _find_label(state: ModelState, mode: int, label: Any) -> int:
    known, schema = state.labels[mode], state.training.schema
    if not pd.api.types.is_hashable(label):
        raise ValueError(f"label must be one label of {known.name!r}, not {show(label)}.")
    spec = schema.modes[mode] if schema else None
    row = int(find_positions(make_index([label]), known, spec, schema)[0])
    if row < 0:
        hint = did_you_mean(str(label), known.tolist()) if is_text(known) else ""
        raise ValueError(f"Mode {known.name!r} has no label {show(label)}.{hint}")
    return row
