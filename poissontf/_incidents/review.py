"""The incidents in some events, with their history and the counts that would have been ordinary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from poissontf._events import NewEvents
from poissontf._incidents.checks import KINDS, Partners, Volume
from poissontf._incidents.ranking import rank_stories
from poissontf._incidents.replay import Replay
from poissontf._incidents.scan import scan_bins
from poissontf._incidents.telling import Incident, Teller
from poissontf._scoring import IgnoreRules
from poissontf._state import ModelState
from sparse_io import SparseTensor

FIGURES = ("kind", "observed", "expected", "false_alarms", "summary", "first", "last")
"""The columns that follow those of the labels."""

_SHOWN_BINS = 26


def find_incidents(
    state: ModelState,
    new: NewEvents,
    budget: float,
    *,
    ignore: Any = None,
    exposure: Any = None,
    closed: Any = None,
    withheld: Sequence[tuple[pd.Timestamp, Mapping[str, float]]] = (),
) -> Review:
    """Judge each bin of some counted events by the bins before it.

    `withheld` has the bin and the `scores` of each past incident that the model has not learnt.
    Without them its past would look calmer than it was, and ever milder bins would seem odd.
    """
    names = [state.mode_names[mode] for mode in state.label_axes]
    rules = IgnoreRules.read(ignore, names, KINDS)
    review = Review(state, new, Replay(state, new, exposure, closed), budget, withheld)
    table = review.table()
    labels = table.drop(columns=[table.columns[new.time_position], *FIGURES]).set_axis(
        names, axis=1
    )
    starts = pd.DatetimeIndex(table.iloc[:, new.time_position])
    is_ignored = rules.matches(labels, table["kind"].tolist(), starts)
    review.incidents = [review.incidents[k] for k in np.flatnonzero(~is_ignored)]
    return review


def incident_table(new: NewEvents, incidents: Sequence[Incident]) -> pd.DataFrame:
    """The table of `PoissonModel.alerts`."""
    times = new.labels[new.time_position].dtype
    columns: dict[str, Any] = {}
    for axis, index in enumerate(new.labels):
        name = f"{index.name}_" if index.name in FIGURES else str(index.name)
        if axis == new.time:
            columns[name] = pd.Series([each.start for each in incidents], dtype=times)
        else:
            label_axis = axis - (axis > new.time_position)
            by_axis = (dict(zip(*each.place[1:3], strict=True)) for each in incidents)
            positions = np.array([each.get(label_axis, -1) for each in by_axis], np.int64)
            # Plain integers have no missing value, and as floats long ones would lose digits.
            labels = pd.array(index.to_numpy()) if index.dtype.kind in "iub" else index.array
            columns[name] = labels.take(positions, allow_fill=True)
    types: list[Any] = ["str", float, float, float, "str", times, times]
    for name, dtype in zip(FIGURES, types, strict=True):
        columns[name] = pd.Series([getattr(each, name) for each in incidents], dtype=dtype)
    return pd.DataFrame(columns)


class Review:
    """The `incidents` of some events, worst first."""

    def __init__(
        self,
        state: ModelState,
        new: NewEvents,
        replay: Replay,
        budget: float,
        withheld: Sequence[tuple[pd.Timestamp, Mapping[str, float]]],
    ) -> None:
        self._new = new
        self._replay = replay
        self._unit = state.training.unit
        axis = replay.predictor.axis
        self._times = axis.labels(replay.starts)
        self._scan = scan = scan_bins(replay)
        by_start = [(axis.parse(start), scores) for start, scores in withheld]
        labels = [index for k, index in enumerate(new.labels) if k != new.time]
        self.incidents = [
            Teller(scan, ranked, labels, self._unit).incident(self._times[ranked.bin])
            for ranked in rank_stories(replay, scan, budget, by_start)
        ]

    def table(self) -> pd.DataFrame:
        """The table of `PoissonModel.alerts`."""
        return incident_table(self._new, self.incidents)

    def history(self, incident: Incident) -> pd.DataFrame:
        """What the incident's row had in its bin and some before, beside its forecast and band."""
        last, axes, coords, _, check = incident.place
        if check is not None:  # Partners are counted for one of the row's labels.
            label_axes = self._scan.checks[check].axes
            axes, coords = label_axes, coords[np.isin(axes, label_axes)]
        numbers = list(range(max(last - _SHOWN_BINS, 0), last + 1))
        observed, expected = np.zeros((2, len(numbers)))
        for line, (findings, partners) in enumerate(self._scan.bins[numbers[0] : last + 1]):
            totals = findings.totals.by[axes]
            counts, means = (totals.observed, totals.expected) if check is None else partners[check]
            (row,) = totals.rows.find(coords[None])
            if row >= 0:
                observed[line], expected[line] = counts[row], means[row]

        ids = np.repeat(self._replay.known.rows[axes].find(coords[None]), len(numbers))
        band = {"low": np.zeros(len(numbers))}
        for position, each in enumerate(self._scan.checks):
            is_by_events = check is None and isinstance(each, Volume) and each.axes == axes
            if isinstance(each, Volume | Partners) and (is_by_events or position == check):
                band["low" if each.kind == "drop" else "high"] = each.error.limits(ids, expected)
        columns = {"observed": observed, "expected": expected, **band}
        return pd.DataFrame(columns, self._times[numbers]) * (self._unit if check is None else 1)

    def ordinary_counts(self, incidents: Sequence[Incident]) -> SparseTensor:
        """The events' counts, with the cells of some incidents set to their forecasts."""
        new, replay, time = self._new, self._replay, self._new.time_position
        all_axes = replay.known.groupings[0]
        known = replay.known.rows[all_axes].coords
        coords, values = new.coords, new.values
        for number, axes, row, *_ in (incident.place for incident in incidents):
            position = int(np.searchsorted(new.starts, replay.starts[number]))
            is_in_row = (new.label_coords(coords)[:, axes] == row).all(axis=1)
            is_kept = ~is_in_row | (coords[:, time] != position)
            cells = known[(known[:, axes] == row).all(axis=1)]
            # Rounding the running sum gives whole counts, and loses no small forecasts.
            counts = np.diff(np.cumsum(replay.expect(number, cells, all_axes)).round(), prepend=0)
            coords = np.vstack([coords[is_kept], np.insert(cells[counts > 0], time, position, 1)])
            values = np.append(values[is_kept], self._unit * counts[counts > 0])
        names = [str(index.name) for index in new.labels]
        return SparseTensor(coords, values, map(len, new.labels), new.labels, names)

    @cached_property
    def misfits(self) -> pd.Series[float]:
        """For each bin with events, its cells' squared Hellinger distance from the forecast.

        The cells of incidents are left out: those are kept from the model, so no refit mends them.
        """
        distances = {}
        for number, (findings, _) in enumerate(self._scan.bins):
            cells, total = (findings.totals.by[axes] for axes in (findings.totals.all_axes, ()))
            is_odd = np.zeros(len(cells.rows), np.bool_)
            for bin, axes, row, *_ in (incident.place for incident in self.incidents):
                if bin == number and axes:
                    is_odd |= (cells.rows.coords[:, axes] == row).all(axis=1)
            observed, expected = cells.observed[~is_odd], cells.expected[~is_odd]
            sizes = float(observed.sum() * (total.expected.sum() - cells.expected[is_odd].sum()))
            if sizes > 0:
                distances[self._times[number]] = 1 - np.sqrt(observed * expected / sizes).sum()
        return pd.Series(distances, dtype=float)
