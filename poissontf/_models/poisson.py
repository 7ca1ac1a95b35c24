"""The Poisson CP model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from poissontf import _scoring, _update
from poissontf._models.base import ComponentModel

if TYPE_CHECKING:
    from datetime import date


class PoissonModel(ComponentModel):
    """Counts as a sum of components, each a weight times a distribution over every mode's labels.

    `fit` and `load` make models. A model is immutable, and unpacks as `weights, factors`. A weight
    is the component's expected number of events, and each column of a factor sums to 1.
    """

    __slots__ = ()
    kind = "poisson"

    def score(
        self,
        events: Any,
        by: str | Sequence[str] | None = None,
        direction: str = "both",
        start: str | int | date | None = None,
        end: str | int | date | None = None,
        *,
        dispersion: float | None = None,
    ) -> pd.DataFrame:
        """List the cells of new events, most surprising first.

        Events that the model has seen are judged as if it had not.

        Parameters
        ----------
        events
            A table, or the paths of logs, which are read as the model's were; or a tensor.
        by
            Score the totals by these modes, and not single cells.
        direction
            "both"; or "excess" or "deficit" for only the rows above or below their expectation.
        start, end
            The time to score, `end` excluded. By default the bins from the first event to the last.
        dispersion
            The ratio of a count's variance to its mean; 1 is Poisson. By default estimated.

        Returns
        -------
        DataFrame
            A row for each nonzero cell, and each empty one that expects at least 1: its labels,
            `observed`, `expected`, `score`, `log_p` (of its one-sided tail), and as its `reason`
            "excess", "deficit", "new_combination" or "unseen_label".
        """
        return _scoring.score(self._state, events, by, direction, start, end, dispersion)

    def log_likelihood(
        self,
        events: Any,
        *,
        start: str | int | date | None = None,
        end: str | int | date | None = None,
    ) -> float:
        """Return the Poisson log-likelihood of new events, under the means that `score` expects."""
        return _scoring.log_likelihood(self._state, events, start, end)

    def transform(
        self,
        events: Any,
        *,
        mode: str | int | None = None,
        start: str | int | date | None = None,
        end: str | int | date | None = None,
    ) -> pd.DataFrame:
        """Return each time bin's events by component, with the other factors held fixed.

        For the model's own events that is `factor(time) * weights`, times any exposure. `mode`
        names another mode whose labels to find loadings for; `start` and `end` are as in `score`.
        An event none of whose labels the model knows is left out, and a row of only such is NaN.
        """
        return _update.transform(self._state, events, mode, start, end)

    def update(
        self,
        events: Any,
        *,
        forget: float = 0.0,
        start: str | int | date | None = None,
        end: str | int | date | None = None,
    ) -> PoissonModel:
        """Return a model with later events added. Labels and components keep their positions.

        Parameters
        ----------
        events, start, end
            As in `score`. Bins that the model already holds are a ValueError.
        forget
            The share of their weight that all earlier events lose.

        Warns
        -----
        PatternWarning
            If the events hold a pattern that no component has.
        """
        return PoissonModel(_update.update(self._state, events, forget, start, end))
