"""Measures of a model on events that it has not seen."""

from __future__ import annotations

import numpy as np
import pandas as pd

import poissontf as ptf

_SHRINKAGES = 0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5


def split_by(events: pd.DataFrame, group: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The events to fit, and those of a fifth of the groups."""
    codes, groups = pd.factorize(events[group])
    is_held_out = np.random.default_rng(seed).random(len(groups))[codes] < 0.2
    return events[~is_held_out], events[is_held_out]


def gains(
    model: ptf.PoissonModel, fitted: pd.DataFrame, held_out: pd.DataFrame
) -> pd.Series[float]:
    """Nats per event above independence, on known labels, by the shrinkage of the columns.

    Each column is drawn by that share towards its labels' shares of the fitted events.
    """
    shares = [fitted[mode].value_counts(normalize=True) for mode in model.mode_names]
    is_known = np.all([held_out[str(each.index.name)].isin(each.index) for each in shares], axis=0)
    lifts = []
    for mode, of_labels in zip(model.mode_names, shares, strict=True):
        labels = held_out.loc[is_known, mode]
        lifts.append(
            model.factor(mode).loc[labels].to_numpy() / of_labels[labels].to_numpy()[:, None]
        )
    weights = model.weights / model.weights.sum()

    def gain(amount: float) -> float:
        shrunk = np.prod([(1 - amount) * lift + amount for lift in lifts], axis=0)
        return float(np.log(shrunk @ weights).mean())

    return pd.Series({amount: gain(amount) for amount in _SHRINKAGES})


def effective_bins(model: ptf.PoissonModel, mode: str) -> float:
    """The median, over the components, of exp(entropy) in a mode."""
    shares = model.factor(mode).to_numpy()
    return float(np.median(np.exp(-(shares * np.log(shares + 1e-300)).sum(axis=0))))
