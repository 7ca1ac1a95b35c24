"""Smoothing a fitted model, so that it gives every cell some rate."""

from __future__ import annotations

import numpy as np

from poissontf._arrays import Floats

_MOST_SMOOTHING = 0.01
FAINT_SMOOTHING = 1e-7
"""A `strength` that gives every event a rate, and otherwise leaves the model as it is."""


class Smoother:
    """Shrinks a model's columns towards their labels' shares of all events.

    A column gains about `dispersion` events for each label, and at most 1% of its own: more would
    bias the large cells of a column that is well measured.

    Parameters
    ----------
    weights
        Each component's events.
    unit
        The size of one event.
    observed
        The share of each component that lies in observed cells. Only that share is evidence, and
        the rest is not to spill into observed cells.
    strength
        A factor on the usual amount.
    """

    def __init__(
        self,
        weights: Floats,
        unit: float,
        observed: Floats | float = 1.0,
        dispersion: float = 1.0,
        strength: float = 1.0,
    ) -> None:
        self._events = weights * observed / unit
        self._scale = strength * observed
        self._unit = unit
        self._dispersion = dispersion

    def amount(self, size: int) -> Floats:
        """The share by which to shrink each column of a mode with so many labels."""
        added = size * self._dispersion
        return np.asarray(self._scale * (added / np.maximum(self._events, added / _MOST_SMOOTHING)))

    def smooth(self, factor: Floats, totals: Floats, size: int | None = None) -> Floats:
        """Shrink a factor, given its labels' `totals`, and extend it to `size` labels.

        Every label counts as having half an event more than it had, a new one too.
        """
        n_known = len(factor)
        n_new = 0 if size is None else size - n_known
        prior = np.pad(totals, (0, n_new)) + 0.5 * self._unit
        amount = self.amount(n_known)
        padded = np.pad(factor, ((0, n_new), (0, 0)))
        smoothed: Floats = (1 - amount) * padded + amount * prior[:, None] / prior[:n_known].sum()
        return smoothed
