"""The Poisson CP model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from poissontf import _forecast, _report, _scoring, _store, _update
from poissontf._checks import check_flag, check_integer
from poissontf._models.base import ComponentModel

if TYPE_CHECKING:
    from datetime import date

    from matplotlib.figure import Figure


class PoissonModel(ComponentModel):
    """Counts as a sum of components, each a weight times a distribution over every mode's labels.

    `fit` and `load` make models. A model is immutable, and unpacks as `weights, factors`. A weight
    is the component's expected number of events, and each column of a factor sums to 1.
    """

    __slots__ = ()
    kind = "poisson"

    def forecast(
        self,
        start: str | int | date | None = None,
        end: str | int | date | None = None,
        by: str | Sequence[str] | None = None,
        cells: Any = None,
        level: float | None = 0.9,
        *,
        top: int | None = None,
        exposure: Mapping[Any, Any] | None = None,
        closed: Any = None,
    ) -> pd.DataFrame:
        """Return the events to expect in each time bin, with a band.

        With neither `by` nor `cells`, the rows are each bin's 100 likeliest cells.

        Parameters
        ----------
        start, end
            The time to forecast, `end` excluded. By default one bin, after the model's last.
        by
            Give totals for each label of these modes. The time alone gives each bin's total.
        cells
            A table with a column of labels for each mode that is no time. The result has its rows
            in order, bin after bin. With `top` or `by` it may leave modes out.
        level
            The chance that a count lies from `low` to `high`; None leaves those out.
        top
            Give only so many rows for each bin and each row of `cells`, the likeliest first.
        exposure
            `{time: Series or array}` for these bins: in the unit of the fit's exposure or, if it
            had none, 1 for an ordinary bin.
        closed
            Days without events: dates, or a pandas holiday calendar.

        Returns
        -------
        DataFrame
            A column for each mode, `expected`, `low` and `high`.
        """
        return _forecast.forecast(self._state, start, end, by, cells, level, top, exposure, closed)

    def score(
        self,
        events: Any,
        by: str | Sequence[str] | None = None,
        direction: str = "both",
        start: str | int | date | None = None,
        end: str | int | date | None = None,
        *,
        dispersion: float | None = None,
        exposure: Mapping[Any, Any] | None = None,
        closed: Any = None,
        ignore: Any = None,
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
            A fixed ratio of a count's variance to its mean; 1 is Poisson. By default the spread is
            learnt from the model's own past.
        exposure, closed
            As in `forecast`.
        ignore
            Rules for rows to leave out, which changes no other row: a table, its path or a list of
            dicts. A rule has labels or CIDR networks under the modes' names, and may have a `kind`
            and a last day, `expires`. An empty cell means any.

        Returns
        -------
        DataFrame
            A row for each nonzero cell, and each empty one that expects at least 1: its labels,
            `observed`, `expected`, `score`, `log_p` (of its one-sided tail), as its `reason`
            "excess", "deficit", "new_combination", "unseen_label", "open_bin" or "closed", and as
            `unseen_modes` the names of the modes whose label is new.
        """
        return _scoring.score(
            self._state, events, by, direction, start, end, dispersion, exposure, closed, ignore
        )

    def log_likelihood(
        self,
        events: Any,
        *,
        start: str | int | date | None = None,
        end: str | int | date | None = None,
        exposure: Mapping[Any, Any] | None = None,
        closed: Any = None,
    ) -> float:
        """Return the Poisson log-likelihood of new events, under the means that `score` expects."""
        return _scoring.log_likelihood(self._state, events, start, end, exposure, closed)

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
        late: bool = False,
        exposure: Mapping[Any, Any] | None = None,
        closed: Any = None,
    ) -> PoissonModel:
        """Return a model with later events added. Labels and components keep their positions.

        Parameters
        ----------
        events, start, end, exposure, closed
            As in `score`.
        late
            Whether to take events of bins that the model already holds. It cannot tell whether it
            has seen them, so by default they are a ValueError.
        forget
            The share of their weight that all earlier events lose.

        Warns
        -----
        PatternWarning
            If the events hold a pattern that no component has.
        """
        state = _update.update(self._state, events, forget, start, end, late, exposure, closed)
        return PoissonModel(state)

    def plot(
        self,
        components: int | Sequence[int] | None = None,
        top: int = 8,
        *,
        forecast: pd.DataFrame | None = None,
    ) -> Figure:
        """Draw a row for each component, by default the first 12. Needs the `plot` extra.

        Times and cycles are drawn whole, and other modes as bars of their `top` labels. Given a
        table from `forecast`, draw instead its `top` largest series, each after its history.
        """
        if forecast is None:
            return super().plot(components, top)
        if components is not None:
            raise ValueError("A plot shows components or a forecast. Leave out one of the two.")
        return _report.forecast_figure(self._state, forecast, check_integer("top", top, 1))

    def save(self, path: str | os.PathLike[str], *, memory: bool = True) -> None:
        """Write the model to a file for `load`. An old file is replaced whole or not at all.

        `memory=False` leaves out the counts of the latest time bins, at a cost to its forecasts.
        """
        state = self._state
        if check_flag("memory", memory) is False:
            state = replace(state, training=replace(state.training, memory=None))
        _store.save_model(path, state)
