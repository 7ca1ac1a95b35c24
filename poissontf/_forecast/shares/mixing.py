"""The weights with which some forecasts, added up, would have done best on past bins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats
from poissontf._kernels import serial_blas

_STEPS = 80
_PRIOR_EVENTS = 2.0
_LEAST_WEIGHT = 1e-12
_TINY = 1e-30


class Trial(NamedTuple):
    """One bin's `counts` in some cells, and each forecast's `shares` of events in them.

    `masses` are the forecasts' sums over all cells.
    """

    counts: Floats
    shares: Floats
    masses: Floats


@serial_blas()
def learn_weights(trials: Sequence[Trial], prior: Floats) -> Floats:
    """Maximise the Poisson likelihood by expectation-maximisation, with a weak Gamma prior.

    The prior gets weaker still if the counts lie closer to their means than Poisson's would.
    """
    if not trials:
        return prior.copy()
    means = np.vstack([trial.shares * trial.counts.sum() for trial in trials])
    scales = means.max(axis=1).clip(_TINY)
    means = (means / scales[:, None]).astype(np.float32)
    counts = np.concatenate([trial.counts for trial in trials])
    exposures = np.sum([trial.counts.sum() * trial.masses for trial in trials], axis=0)

    weights = ahead = np.sqrt(prior) / np.sqrt(prior).sum()
    run = 0
    for _ in range(_STEPS):
        mixed = (means @ ahead.astype(np.float32)).astype(np.float64) + _TINY
        dispersion = 4 * np.mean((np.sqrt(counts) - np.sqrt(mixed * scales)) ** 2)
        strength = _PRIOR_EVENTS * np.clip(dispersion, _LEAST_WEIGHT, 1.0)
        events = ahead * ((counts / mixed).astype(np.float32) @ means) + strength * prior
        updated = np.maximum(events / (exposures + strength), _LEAST_WEIGHT)
        # Plain steps crawl, as the forecasts are much alike. Momentum starts anew if it misleads.
        gradient = (updated - ahead) * (exposures + strength)
        step = np.log(updated / weights)
        run = run + 1 if gradient @ step > 0 else 0
        weights = updated
        ahead = updated * np.exp(np.clip(step * run / (run + 3), -1.0, 1.0))
    return np.asarray(weights)
