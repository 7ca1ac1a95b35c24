"""The incidents in some events, with their history and the counts that would have been ordinary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Ints
from poissontf._checks import check_number
from poissontf._events import NewEvents
from poissontf._forecast import Axes, Predictor
from poissontf._incidents import words
from poissontf._incidents.calibration import CheckRates, FalseAlarms
from poissontf._incidents.checks import Mix, Partners, Volume
from poissontf._incidents.checks import KINDS
from poissontf._incidents.replay import Replay
from poissontf._incidents.scan import scan
from poissontf._incidents.stories import NOTABLE, Story, find_stories
from poissontf._scoring import IgnoreRules
from poissontf._state import ModelState
from sparse_io import SparseTensor

FIGURES = ("kind", "observed", "expected", "false_alarms", "summary", "first", "last")
"""The columns that follow those of the labels."""

Withheld = Sequence[tuple[pd.Timestamp, Mapping[str, float]]]

_WARM_UP = 4
_SHOWN_BINS = 26


class _Place(NamedTuple):
    """Where an incident lies: its bin's number in the replay, its row, and its check's number.

    `cells` are those of its row with the events that it is about.
    """

    bin: int
    axes: Axes
    coords: Ints
    check: int
    cells: Ints


@dataclass(frozen=True, eq=False)
class Incident:
    """One row of `PoissonModel.alerts`. `labels` lacks the modes that it spans.

    `scores` has the highest score of each check that took part in it, by the check's name.
    """

    start: pd.Timestamp
    labels: dict[str, Any]
    kind: str
    observed: float
    expected: float
    false_alarms: float
    summary: str
    scores: dict[str, float]
    place: _Place = field(repr=False)
    first: Any = pd.NaT
    last: Any = pd.NaT


def find_incidents(
    state: ModelState,
    new: NewEvents,
    budget: float,
    *,
    ignore: Any = None,
    exposure: Any = None,
    closed: Any = None,
    withheld: Withheld = (),
) -> Review:
    """Judge each bin of some counted events by the bins before it.

    `withheld` has the bin and the `scores` of each past incident that the model has not learnt.
    Without them its past would look calmer than it was, and ever milder bins would seem odd.
    """
    review = Review(state, new, Replay(state, new, exposure, closed))
    rules = IgnoreRules.read(ignore, review.names, KINDS)
    review.incidents = review._find(check_number("budget", budget), withheld)
    table = review.table()
    is_ignored = rules.matches(
        table.iloc[:, [k for k in range(len(new.labels)) if k != new.time]].set_axis(
            review.names, axis=1
        ),
        table["kind"].tolist(),
        pd.DatetimeIndex(table.iloc[:, new.time]),
    )
    review.incidents = [
        each for each, out in zip(review.incidents, is_ignored, strict=True) if not out
    ]
    return review


class Review:
    """The `incidents` of some events, worst first."""

    def __init__(self, state: ModelState, new: NewEvents, replay: Replay) -> None:
        self.incidents: list[Incident] = []
        self._new = new
        self._replay = replay
        self._unit = state.training.unit
        self._times = Predictor.of(state).axis.labels(replay.starts)
        self._labels = [index for axis, index in enumerate(new.labels) if axis != new.time]
        self.names = [str(index.name) for index in self._labels]
        self._checks, self._bins = scan(replay)

    def table(self) -> pd.DataFrame:
        """The table of `PoissonModel.alerts`."""
        columns: dict[str, Any] = {}
        places = [each.place for each in self.incidents]
        for axis, index in enumerate(self._labels):
            rows = [p.coords[p.axes.index(axis)] if axis in p.axes else -1 for p in places]
            values = (
                pd.Series(index).convert_dtypes(convert_string=False, convert_floating=False).array
            )
            name = f"{index.name}_" if index.name in FIGURES else str(index.name)
            columns[name] = values.take(np.array(rows, np.int64), allow_fill=True)
        table = pd.DataFrame(columns, index=range(len(places)))
        table.insert(self._new.time, self._times.name, self._times[[p.bin for p in places]])
        types = ["str", float, float, float, "str", self._times.dtype, self._times.dtype]
        for name, dtype in zip(FIGURES, types, strict=True):
            table[name] = pd.Series([getattr(each, name) for each in self.incidents], dtype=dtype)
        return table

    def history(self, incident: Incident) -> pd.DataFrame:
        """What the incident's row had in its bin and some before: beside its forecast and band."""
        last, axes, coords, check, _ = incident.place
        numbers = range(max(last - _SHOWN_BINS, 0), last + 1)
        figures = np.zeros((len(numbers), 2))
        for line, number in enumerate(numbers):
            totals = self._bins[number].findings.totals.by[axes]
            (row,) = totals.rows.find(coords[None])
            both = totals.observed, totals.expected
            if incident.kind == "spread":
                both = self._bins[number].partners[check]
            figures[line] = [each[row] if row >= 0 else 0.0 for each in both]
        observed, expected = figures.T
        ids = np.repeat(self._replay.known.rows[axes].find(coords[None]), len(numbers))
        errors = [c.error for c in self._checks if isinstance(c, Volume) and c.axes == axes]
        high, low = (error.limits(ids, expected) for error in errors)
        unit = self._unit
        own = self._checks[check]
        if incident.kind == "spread" and isinstance(own, Partners):
            low, high, unit = np.zeros(len(numbers)), own.error.limits(ids, expected), 1.0
        columns = {"observed": observed, "expected": expected, "low": low, "high": high}
        return unit * pd.DataFrame(columns, self._times[list(numbers)])

    def ordinary_counts(self, incidents: Sequence[Incident]) -> SparseTensor:
        """The events' counts, with the cells of some incidents set to their forecasts."""
        new, replay = self._new, self._replay
        coords, values = new.coords, new.values
        for incident in incidents:
            number, axes, row, *_ = incident.place
            position = int(np.searchsorted(new.starts, replay.starts[number]))
            is_inside = (new.label_coords(coords)[:, axes] == row).all(axis=1)
            is_kept = ~is_inside | (coords[:, new.time] != position)
            known = replay.known.rows[replay.known.groupings[0]].coords
            cells = known[(known[:, axes] == row).all(axis=1)]
            means = replay.expect(number, cells, replay.known.groupings[0])
            counts = np.diff(np.cumsum(means).round(), prepend=0.0)
            cells = np.insert(cells[counts > 0], new.time, position, axis=1)
            coords = np.vstack([coords[is_kept], cells])
            values = np.append(values[is_kept], self._unit * counts[counts > 0])
        names = [str(index.name) for index in new.labels]
        return SparseTensor(coords, values, map(len, new.labels), new.labels, names)

    @cached_property
    def misfits(self) -> pd.Series[float]:
        """For each bin with events, the squared Hellinger distance of its cells from the forecast."""
        distances = {}
        for time, scanned in zip(self._times, self._bins, strict=True):
            totals = scanned.findings.totals
            cells, total = totals.by[totals.all_axes], totals.by[()]
            sizes = float(total.observed.sum() * total.expected.sum())
            if sizes > 0:
                distances[time] = 1 - np.sqrt(cells.observed * cells.expected / sizes).sum()
        return pd.Series(distances, dtype=float)

    def _find(self, budget: float, withheld: Withheld) -> list[Incident]:
        replay = self._replay
        n_bins = replay.n_earlier if 2 * replay.n_earlier >= replay.starts.size else replay.starts.size
        numbers = range(min(_WARM_UP, n_bins // 4), n_bins)
        names = {check.name: k for k, check in enumerate(self._checks)}
        maxima = np.array([self._bins[number].findings.highest for number in numbers])
        others = []
        times = self._times[list(numbers)]
        for start, by_name in withheld:
            if start in times and by_name:
                checks, scores = np.array([names[n] for n in by_name]), np.array(list(by_name.values()))
                np.maximum.at(maxima[times.get_loc(start)], checks, scores)
                others.append((times.get_loc(start), checks, scores))
        check_rates = CheckRates(maxima)
        limit = max(budget, 1.0)
        stories = {n: find_stories(self._bins[n].findings, check_rates.without(k), limit) for k, n in enumerate(numbers)}
        rates = [[story.rates[0] for story in each] for each in stories.values()]
        for k, checks, scores in others:
            rates[k].append(check_rates.without(k).of(checks, scores).min())
        false_alarms = FalseAlarms(rates)

        found = []
        for number in np.flatnonzero(self._replay.is_judged).tolist():
            findings, _ = self._bins[number]
            for story in stories[number] if number in stories else find_stories(findings, check_rates, limit):
                alarms = false_alarms.of(story.rates[0])
                if alarms <= budget:
                    highest = {self._checks[findings.checks[k]].name: float(findings.scores[k]) for k in story.members[::-1]}
                    found.append(self._incident(number, story, alarms, highest))
        return sorted(found, key=lambda each: each.false_alarms)

    def _teller(self, number: int, story: Story) -> int:
        (findings, partners), (axes, row) = self._bins[number], story.place
        rows = findings.totals.by[axes]
        events = (rows.observed[row] + 1) / (rows.expected[row] + 1)
        notable = story.members[story.rates <= max(NOTABLE, story.rates[0])]
        own = [findings.checks[k] for k in notable if findings.places[k] == story.place]
        for position in own:
            if self._checks[position].kind == "shift":
                return position
        is_novel = findings.kinds[story.members[0]] in ("new_pair", "new_label") and not rows.is_new[row]
        ratios = {
            position: (observed[row] + 1) / (expected[row] + 1)
            for position, (observed, expected) in partners.items()
            if self._checks[position].axes == axes and (position in own or is_novel)
        }
        if ratios and (max(ratios.values()) ** 2 >= events or is_novel):
            return max(ratios, key=ratios.__getitem__)
        kind = "surge" if events > 1 else "drop"
        return next(k for k, check in enumerate(self._checks) if (check.axes, check.kind) == (axes, kind))

    def _incident(
        self, number: int, story: Story, false_alarms: float, scores: dict[str, float]
    ) -> Incident:
        axes, row = story.place
        totals, teller = self._bins[number].findings.totals, self._teller(number, story)
        check = self._checks[teller]
        rows, kind = totals.by[axes], check.kind
        coords = rows.rows.coords[row]
        labels = {self.names[a]: self._labels[a][k] for a, k in zip(axes, coords, strict=True)}
        observed, expected = self._unit * rows.observed[row], self._unit * rows.expected[row]
        if isinstance(check, Partners):
            observed, expected = (each[row] for each in self._bins[number].partners[teller])
            partners = f"{'new ' if check.only_new else ''}{self.names[check.partner]}"
            summary = words.about_partners(
                labels, partners, axes[0] < check.partner, observed, expected
            )
        elif isinstance(check, Mix):
            pair = tuple(sorted((*axes, check.partner)))
            pairs = totals.by[pair]
            own = np.flatnonzero(totals.parents(pair, axes) == row)
            errors = np.sqrt(pairs.observed[own]) - np.sqrt(pairs.expected[own])
            ends = pairs.rows.coords[
                own[[errors.argmax(), errors.argmin()]], pair.index(check.partner)
            ]
            summary = words.about_mix(
                labels, self.names[check.partner], *self._labels[check.partner][ends]
            )
        else:
            new = [
                self.names[a] for a in axes if totals.by[a,].is_new[totals.parents(axes, (a,))[row]]
            ]
            if axes and rows.is_new[row]:
                kind = "new_label" if new else "new_pair"
            summary = words.about_events(kind, labels, new, observed, expected)
        cells = totals.by[totals.all_axes]
        is_about = (totals.parents(totals.all_axes, axes) == row) & (cells.observed > 0)
        if isinstance(check, Partners) and check.only_new:
            pair = tuple(sorted((*axes, check.partner)))
            is_about &= totals.by[pair].is_new[totals.parents(totals.all_axes, pair)]
        place = _Place(number, axes, coords, teller, cells.rows.coords[is_about])
        return Incident(
            self._times[number],
            labels,
            kind,
            float(observed),
            float(expected),
            false_alarms,
            summary,
            scores,
            place,
        )
