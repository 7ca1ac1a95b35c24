"""The Poisson CP model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from poissontf import _components, _forecast, _incidents, _report, _scoring, _store, _update
from poissontf._checks import check_flag, check_integer, check_path
from poissontf._models.base import ComponentModel, Components
from sparse_io import check_writable, is_frame, open_frame

if TYPE_CHECKING:
    from datetime import date

    from matplotlib.figure import Figure

    from poissontf._components import Bootstrap


class PoissonModel(ComponentModel):
    """Counts as a sum of components, each a weight times a distribution over every mode's labels.

    `fit` and `load` make models. A model is immutable, and unpacks as `weights, factors`. A weight
    is the component's expected number of events, and each column of a factor sums to 1.
    """

    __slots__ = ()
    kind = "poisson"

    def membership(self, mode: str | int) -> pd.DataFrame:
        """Return how each label's events divide among the components, as labels by components.

        Rows sum to 1, or are NaN for a label without events. Unlike `factor`, this allows for the
        components' weights, so `idxmax(axis=1)` gives each label's main component.
        """
        return _components.membership(self._state, mode)

    def similar(self, mode: str | int, label: Any, n: int = 10) -> pd.DataFrame:
        """List the `n` labels of a mode whose `membership` is most like this one's.

        Returns
        -------
        DataFrame
            `label`, `similarity` from 0 to 1, and the label's `events`. The similarity is the
            Bhattacharyya coefficient to expect, given how little a few events say of a label.
        """
        return _components.similar(self._state, mode, label, n)

    def profile(
        self,
        events: Any,
        by: str,
        level: float = 0.9,
        group: str | Literal[False] | None = None,
        *,
        start: str | int | date | None = None,
        end: str | int | date | None = None,
    ) -> pd.DataFrame:
        """Return how the events of each label of a column divide among the components.

        The shares are those of highest likelihood, with the model's factors held fixed.

        Parameters
        ----------
        events
            A table or the paths of logs, which are read as the model's were; or a tensor that also
            has these columns as modes.
        by
            Any column, written like a mode: "venue", "time:month" or "age:10".
        level
            The chance that the true share lies from `low` to `high`, if the factors are right.
        group
            The column whose rows come together, such as "paper". By default that of the fit; False
            takes all events as independent.
        start, end
            Leave out the rows before `start`, and those from `end` on.

        Returns
        -------
        DataFrame
            A row for each label and component: the column `by`, `component`, `events`, `share`,
            `low` and `high`. The last three are NaN for a label without events.

        Notes
        -----
        The intervals are Wilson's, widened for the components' overlap and, by a sandwich variance,
        for the groups. Empty fields of `by` make one missing label, unless the model drops such
        rows. An event with a label that the model lacks goes by its other labels, or is left out if
        it has none; a warning counts both.

        Some modes are not used as evidence: time bins and years, a cycle that one bin of `by` does
        not cover, and a mode that determines `by`, as an employee does a department. If all other
        modes determine it, the events are divided as the model divides them.
        """
        return _components.profile(self._state, events, by, level, group, start, end)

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

        Notes
        -----
        - The band always holds `expected`, and is not rounded. Where it starts at 0, all that it
          leaves out lies above it.
        - Other columns of `cells`, times too, are ignored. An unknown label gets what one new label
          usually does, and an unobserved cell expects 0.
        - A bin that the model holds is forecast from the bins around it, without its own events.
          `predict`, `factors` and the objective stay those of the plain fit.
        - A bin expects events by its length, be it February or a day of 23 hours. That does not
          apply to a log whose monthly totals are clearly smoother without it, or to clock changes
          in a log of dates. A bin that `start` or `end` cuts, or that the log covers in part,
          counts for its share of the time. A week or month loses the share of its closed days.
        - With a grain, other time columns and cycles count as labels. With only cycles, the bins
          are the periods of the finest one, under the time column's name, and an outage cannot be
          dated.
        - The likeliest of more than a million possible cells are found by a search, which may miss
          some among near ties. A result has at most 50 million rows.
        - Bins with different phases are forecast one by one, so judging a model's own 1,500 hourly
          bins takes some ten seconds.
        """
        return _forecast.forecast(self._state, start, end, by, cells, level, top, exposure, closed)

    def alerts(
        self,
        events: Any,
        budget: float = 1,
        ignore: Any = None,
        start: str | int | date | None = None,
        end: str | int | date | None = None,
        *,
        exposure: Mapping[Any, Any] | None = None,
        closed: Any = None,
    ) -> pd.DataFrame:
        """List the incidents in new events, worst first. The model needs a mode of times.

        It looks at cells, pairs, labels and the total, and at each label's number and mix of
        partners. What several of these show is one incident, at the level that explains it.

        Parameters
        ----------
        events, ignore, start, end, exposure, closed
            As in `score`. A bin that the model holds is judged from the bins before it.
        budget
            How many incidents an ordinary time bin may bring.

        Returns
        -------
        DataFrame
            A row for each incident: its bin and labels, which are missing where it spans a mode;
            its `kind`, which is "surge", "drop", "spread", "shift", "new_pair" or "new_label"; the
            `observed` and `expected` events, or partners for a spread; `false_alarms`, how many
            incidents this odd an ordinary bin brings; a `summary`; and the times of its `first`
            and `last` event.

        Notes
        -----
        Each bin is judged by those before it, the events' own earlier bins included. A log that
        stops early in its last bin is a drop, whose summary says that the bin may still be open. A
        bin that `start` or `end` cuts, or a closed day, has no drops. When the whole log halves,
        its labels are judged against half of their forecasts. An ignored incident takes all that it
        causes with it.

        The wording of `summary` may change. `first` and `last` are missing for an incident without
        events, and for a tensor. The first call on a model forecasts 40 earlier bins, or up to a
        week of hours, which takes some seconds for a large log; further calls reuse those.
        """
        return _incidents.alerts(self._state, events, budget, ignore, start, end, exposure, closed)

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

        Notes
        -----
        `score` is `-log_p` or, if that is more, how many usual errors the count is off. `expected`
        is never 0. In the model's own events, "new_combination" and "unseen_label" mean that no
        other row has them. A mode that is named as one of the columns gets a `_`. The table's
        `attrs` have the dispersion that the usual errors amount to, and the number of rows
        `ignored`.

        Without `end`, the last bin is open if the log stops earlier in it than the model's own did,
        with too few events for a whole bin. It then expects its share by time. In an open bin and
        on a closed day, only what is clearly too much for a whole bin is an excess. A bin that
        `start` or `end` cuts expects its share too; that is refused if the column also has a cycle.

        Under a `min_count`, a label that the model lacks must reach it within the new events, or
        its events are left out with a warning. That holds for `update` too.

        A model without times expects as many events as it was fitted to, with one dispersion for
        all cells, and scores its own as `find_anomalies` does. It refuses later years that are
        plain numbers: fit them as "year:year".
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
        A warning names labels that had no events in the model. It is an error if no event is left.
        """
        return _update.transform(self._state, events, mode, start, end)

    def bootstrap(
        self,
        events: Any,
        n: int = 50,
        level: float = 0.9,
        group: str | bool | None = None,
        *,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit `n` draws from the model's own events, for intervals and for what recurs.

        Parameters
        ----------
        events
            Those that were fitted: a table, the paths of logs or a tensor.
        level
            The chance that an interval holds the truth.
        group
            The column whose rows are resampled together. By default the fit's; False for none.
        seed, threads, progress
            As in `fit`.

        Returns
        -------
        Bootstrap
            With the tables `components`, `loadings(mode)` and `clusters(mode)`.

        Notes
        -----
        Each draw is fitted from near the model, with the same penalties. There must be five groups.
        Without groups, events are resampled in bursts as large as the counts' dispersion. A loading
        of 0 in every draw has the interval 0 to 0.
        """
        return _components.bootstrap(self._state, events, n, level, group, seed, threads, progress)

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
            Whether to take events of bins that the model already holds, or that lie well before
            its first. It cannot tell whether it has seen them, so by default they are a ValueError.
        forget
            The share of their weight that all earlier events lose.

        Warns
        -----
        PatternWarning
            If the events hold a pattern that no component has.

        Notes
        -----
        - New labels and bins are appended, and the heaviest component may no longer be first.
        - Bins that the events skip count as unrecorded, unless `start` covers them or they usually
          hold fewer than three events. With `start` and `end`, a log without events adds its bins
          as empty. Closed days are not learnt.
        - Events that lead right up to the model's first bin need no `late`. Their bins go first.
        - Late events give the same forecasts as if they had come on time, and complete an open bin.
          A model without times refuses a batch that it was fitted to or updated with.
        - Under `forget`, old bins keep their loadings. Forecasts learn for themselves how fast to
          forget.
        - No penalty applies to what is added, and fixed factors change too.
        - `info.method` is "update", `info.kkt` is the share of the new events that still moved in
          the last step, and `info.objective` is NaN.
        """
        state = _update.update(self._state, events, forget, start, end, late, exposure, closed)
        return PoissonModel(state)

    def plot(
        self,
        components: Components = None,
        top: int = 8,
        *,
        forecast: pd.DataFrame | None = None,
        profile: pd.DataFrame | None = None,
    ) -> Figure:
        """Draw a row for each component, by default the first 12. Needs the `plot` extra.

        Times and cycles are drawn whole, and other modes as bars of their `top` most relevant
        labels. Given a table from `forecast`, draw instead its `top` largest series, each after its
        history. Given one from `profile`, draw each component's shares with their intervals: along
        an ordered column, or else for the `top` labels with most events.
        """
        if profile is not None:
            if forecast is not None:
                raise ValueError("A plot shows a profile or a forecast. Leave out one of the two.")
            n_labels = check_integer("top", top, 1)
            return _report.profile_figure(self._state, profile, components, n_labels)
        if forecast is None:
            return super().plot(components, top)
        if components is not None:
            raise ValueError("A plot shows components or a forecast. Leave out one of the two.")
        return _report.forecast_figure(self._state, forecast, check_integer("top", top, 1))

    def report(
        self,
        path: str | os.PathLike[str],
        events: Any = None,
        *,
        budget: float = 1,
        ignore: Any = None,
        start: str | int | date | None = None,
        end: str | int | date | None = None,
        exposure: Mapping[Any, Any] | None = None,
        closed: Any = None,
        title: str | None = None,
        anomalies: int = 25,
        top: int = 5,
        bootstrap: Bootstrap | int | None = None,
    ) -> None:
        """Write a web page: the events' incidents, the labels with most, and the components.

        It is one file, which has no script and fetches nothing. An old one is replaced whole or
        not at all.

        Parameters
        ----------
        events, budget, ignore, start, end, exposure, closed
            As in `alerts`; the model's own events will do. Without any, there are only components.
        title
            By default the file's name.
        anomalies
            The most incidents to show, and the most unusual times and cells.
        top
            The labels to show for each component and mode.
        bootstrap
            For each component's stability: a result of `bootstrap`, or a number of draws; 0 for
            none. By default 20, if the events are those of the fit and that is quick.

        Notes
        -----
        The page fits a phone, and follows the reader's light or dark theme. An incident's chart has
        up to 26 earlier bins; those charts are all that the page shows of the model's memory. "As
        odd as this" is `false_alarms`. The ten labels with most incidents are counted over all
        incidents. Without times, or with too little history, the page opens with the unusual cells.
        The default bootstrap is made if the nonzeros times the rank are at most 4 million.
        """
        path = check_path("path", path)
        check_writable(path)
        summary = _report.Summary.for_charts(self._state, check_integer("top", top, 1))
        events = open_frame(events) if is_frame(events) else events  # It is read more than once.
        draws = _components.bootstrap_for_report(self._state, events, bootstrap)
        findings = None
        if events is not None:
            findings = _report.examine_events(
                self._state,
                events,
                anomalies,
                budget=budget,
                ignore=ignore,
                start=start,
                end=end,
                exposure=exposure,
                closed=closed,
            )
        _report.write_page(path, summary, title, findings, draws)

    def save(self, path: str | os.PathLike[str], *, memory: bool = True) -> None:
        """Write the model to a file for `load`. An old file is replaced whole or not at all.

        `memory=False` leaves out the counts of the latest time bins, at a cost to its forecasts.

        Such a model forecasts from its components and its bins' totals, and its bands are assumed
        rather than learnt. So does one from a file of version 1, and one of only cycles that was
        fitted to a tensor or on a cluster. Each gains a memory as it is updated. A model of cycles
        that is fitted to a table counts its last 2,048 periods a second time, for its memory.
        """
        state = self._state
        if check_flag("memory", memory) is False:
            state = replace(state, training=replace(state.training, memory=None))
        _store.save_model(path, state)
