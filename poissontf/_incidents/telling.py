"""From a story to an incident: its kind, its labels, its figures and a sentence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Ints
from poissontf._forecast import Axes
from poissontf._incidents import words
from poissontf._incidents.checks import Check, Mix, Partners
from poissontf._incidents.ranking import RankedStory
from poissontf._incidents.scan import Scan
from poissontf._incidents.stories import NOTABLE

_NOVEL_KINDS = ("new_pair", "new_label")
_MANY_PARTNERS = 2.0  # Times the usual number.


class Location(NamedTuple):
    """Where an incident lies: its bin's number in the replay, and its row in a grouping.

    `cells` are those of the row with the events that it is about. For a spread, `check` is the
    position of the check that counted the partners.
    """

    bin: int
    axes: Axes
    coords: Ints
    cells: Ints
    check: int | None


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
    place: Location = field(repr=False)
    first: Any = pd.NaT
    last: Any = pd.NaT


class Teller:
    """Tells one story. `labels` has an index for each label axis, and `unit` is an event's size."""

    def __init__(
        self, scan: Scan, ranked: RankedStory, labels: Sequence[pd.Index], unit: float
    ) -> None:
        self._checks = scan.checks
        self._ranked = ranked
        self._indexes = labels
        self._unit = unit
        self._findings, self._partners = scan.bins[ranked.bin]
        self._totals = self._findings.totals
        self._axes, self._row = ranked.story.place
        self._rows = self._totals.by[self._axes]
        self._coords = self._rows.rows.coords[self._row]
        self._labels = {
            str(labels[axis].name): labels[axis][position]
            for axis, position in zip(self._axes, self._coords, strict=True)
        }

    def incident(self, start: pd.Timestamp) -> Incident:
        """A shift says most about a label; then more partners; and else its number of events."""
        observed = self._unit * float(self._rows.observed[self._row])
        expected = self._unit * float(self._rows.expected[self._row])
        mixes = (c for c in self._own_checks() if isinstance(c, Mix) and c.axes == self._axes)
        mix = next(mixes, None)
        spread = None if mix else self._spread()
        if mix:
            kind, summary = "shift", self._about_mix(mix)
        elif spread:
            observed, expected = self._partner_counts(spread)
            kind, summary = "spread", self._about_partners(spread, observed, expected)
        else:
            kind, new_modes = self._kind_by_events(), self._new_modes()
            summary = words.about_events(kind, self._labels, new_modes, observed, expected)
        check = self._checks.index(spread) if spread else None
        place = Location(self._ranked.bin, self._axes, self._coords, self._cells(spread), check)
        figures = observed, expected, self._ranked.false_alarms
        return Incident(start, self._labels, kind, *figures, summary, self._scores(), place)

    def _own_checks(self) -> list[Check]:
        """The checks that found the story's own row notable, or one of its labels."""
        story, findings = self._ranked.story, self._findings
        checks = []
        for number in story.members[story.rates <= max(NOTABLE, story.rate)]:
            axes, row = findings.places[number]
            if set(axes) <= set(self._axes) and row == self._row_in(axes):
                checks.append(self._checks[findings.checks[number]])
        return checks

    def _row_in(self, axes: Axes) -> int:
        """The row of a grouping, as coarse as the story's or more so, that the story lies in."""
        return int(self._totals.parents(self._axes, axes)[self._row])

    def _began_as_novelty(self) -> bool:
        return self._findings.kinds[self._ranked.story.members[0]] in _NOVEL_KINDS

    def _spread(self) -> Partners | None:
        """The count of partners that rose most, if it kept pace with the root of the events'."""
        checks = self._own_checks()
        if self._began_as_novelty():
            checks += [check for check in self._checks if check.axes == self._axes]
        ratios = {}
        for check in checks:
            if isinstance(check, Partners) and check.partner not in self._axes:
                observed, expected = self._partner_counts(check)
                ratios[check] = (observed + 1) / (expected + 1) * (observed > 1)
        best = max(ratios, key=ratios.__getitem__, default=None)
        if best is None:
            return None
        least = np.sqrt(self._totals.ratio(best.axes, self._row_in(best.axes)))
        if self._began_as_novelty():
            least = max(least, _MANY_PARTNERS)
        return best if ratios[best] >= least else None

    def _kind_by_events(self) -> str:
        if self._new_modes():
            return "new_label"
        if self._axes and (self._rows.is_new[self._row] or self._began_as_novelty()):
            return "new_pair"
        return "surge" if self._totals.ratio(self._axes, self._row) > 1 else "drop"

    def _new_modes(self) -> list[str]:
        """The modes whose label is new."""
        return [
            str(self._indexes[axis].name)
            for axis in self._axes
            if self._totals.by[axis,].is_new[self._row_in((axis,))]
        ]

    def _partner_counts(self, check: Partners) -> tuple[float, float]:
        """The partners in the story's own row, and the usual ones of the check's label."""
        _, usual = self._partners[self._checks.index(check)]
        partners = np.unique(self._cells(check)[:, check.partner])
        return float(partners.size), float(usual[self._row_in(check.axes)])

    def _about_partners(self, check: Partners, observed: float, expected: float) -> str:
        mode = self._indexes[check.partner].name
        partners = f"new {mode}" if check.only_new else str(mode)
        comes_first = self._axes[0] < check.partner
        return words.about_partners(self._labels, partners, comes_first, observed, expected)

    def _about_mix(self, check: Mix) -> str:
        pairs, index = self._totals.by[check.pair], self._indexes[check.partner]
        own = np.flatnonzero(self._totals.parents(check.pair, self._axes) == self._row)
        errors = np.sqrt(pairs.observed[own]) - np.sqrt(pairs.expected[own])
        partners = index.take(pairs.rows.coords[own, check.pair.index(check.partner)])
        gained, lost = partners.take([errors.argmax(), errors.argmin()])
        return words.about_mix(self._labels, str(index.name), gained, lost)

    def _cells(self, spread: Partners | None) -> Ints:
        totals, all_axes = self._totals, self._totals.all_axes
        cells = totals.by[all_axes]
        is_about = (totals.parents(all_axes, self._axes) == self._row) & (cells.observed > 0)
        if spread and spread.only_new:
            is_about &= totals.by[spread.pair].is_new[totals.parents(all_axes, spread.pair)]
        return np.asarray(cells.rows.coords[is_about])

    def _scores(self) -> dict[str, float]:
        findings = self._findings
        ascending = sorted(self._ranked.story.members, key=findings.scores.__getitem__)
        return {self._checks[findings.checks[k]].name: float(findings.scores[k]) for k in ascending}
