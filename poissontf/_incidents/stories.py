"""Telling each story once: findings about the same events become one, at the level that fits.

The rarest finding is narrowed to the row that holds three quarters of its oddity. It is widened to
a label that is odd without that row too, or holds similar findings. Findings with half of their
oddity in the rows told so far join the story, and the rest are scored on what remains.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._incidents.calibration import CheckRates
from poissontf._incidents.findings import Findings, Place

NOTABLE = 0.2
"""The rate up to which a finding has a say in how a story is told."""

_PART = 0.35  # A swap puts about half of a partner's oddity in each of two labels.
_CLEAR_RATIO = 1.5
_HALF = 0.5
_MOST = 0.75


class Story(NamedTuple):
    """Some findings' numbers, rarest first; their rates; and the row that they are about."""

    members: Ints
    rates: Floats
    place: Place

    @property
    def rate(self) -> float:
        """That of its rarest finding."""
        return float(self.rates[0])


def find_stories(findings: Findings, check_rates: CheckRates, limit: float) -> list[Story]:
    """Group the findings, rarest first, as long as their rate is within a limit.

    A finding is only as odd as what the stories before it leave unexplained.
    """
    checks, scores = findings.checks, findings.scores
    rates = check_rates.of(checks, scores)
    unexplained = np.ones(rates.size)
    stories = []
    while rates.min(initial=np.inf) <= limit:
        rarest = int(rates.argmin())
        place = _widened(findings, rates, rarest, _narrowest(findings, rarest))
        shares = np.clip(findings.shares_in(place), 0.0, 1.0)
        unexplained -= shares
        unexplained[rarest] = 0.0
        members = np.flatnonzero((unexplained <= _HALF) & np.isfinite(rates))
        members = members[np.argsort(rates[members], kind="stable")]
        stories.append(Story(members, rates[members], place))
        rates[members] = np.inf
        changed = np.flatnonzero((shares > 0) & np.isfinite(rates))
        if changed.size:
            lowered = scores[changed] + np.log(unexplained[changed])
            rates[changed] = check_rates.of(checks[changed], lowered)
    return stories


def _narrowest(findings: Findings, number: int) -> Place:
    """The row with the most labels that still holds most of a finding."""
    place = findings.places[number]
    for axes in sorted(findings.totals.by, key=len):
        if set(axes) > set(place.axes) and findings.kinds[number] != "shift":
            row, share = findings.main_row(number, axes)
            place = row if share >= _MOST else place
    return place


def _widened(findings: Findings, rates: Floats, number: int, place: Place) -> Place:
    """Another row that holds a finding, if that has more to tell; otherwise its own `place`."""
    in_place = findings.shares_in(place)
    best_rate, best = NOTABLE, place
    for axes in filter(None, findings.totals.by):
        row, share = findings.main_row(number, axes)
        if share < _PART or len(axes) > max(len(place.axes) - 1, 1) or row == place:
            continue
        is_beyond = (findings.shares_in(row) >= _MOST) & (in_place < min(share, _MOST))
        for other in np.flatnonzero(is_beyond & (rates <= best_rate)).tolist():
            if rates[other] <= best_rate and _are_one_story(findings, number, place, other, row):
                finer = _narrowest(findings, other)
                holds_both = findings.shares_in(finer)[number] >= _MOST * share
                best_rate = rates[other]
                best = finer if holds_both and set(finer.axes) > set(axes) else row
    return best


def _are_one_story(findings: Findings, number: int, place: Place, other: int, row: Place) -> bool:
    """Whether a finding at a `place` and another one in a wider `row` have that row as their cause.

    A row explains no large change in one of its parts if the rest of it has hardly changed.
    """
    totals, kinds = findings.totals, findings.kinds
    is_new = totals.by[place.axes].is_new[place.row]
    ratio = _ratio_outside(findings, row, place) ** (-1 if kinds[number] == "drop" else 1)
    if findings.places[other] == row:
        is_about_partners = kinds[other] == "spread" and is_new and kinds[number] != "surge"
        return bool(ratio >= _CLEAR_RATIO or is_about_partners or kinds[other] == "shift")
    if kinds[other] != kinds[number] or len(place.axes) == len(row.axes):
        return False
    is_as_large = findings.scores[other] >= findings.scores[number] - np.log(2)
    is_same_check = findings.checks[other] == findings.checks[number]
    are_alike = is_new and is_same_check and (is_as_large or kinds[number] != "surge")
    return bool(ratio >= _CLEAR_RATIO or are_alike)


def _ratio_outside(findings: Findings, row: Place, place: Place) -> float:
    """A row's events over its forecast, without those of a `place` that lies within it."""
    whole, part = findings.totals.by[row.axes], findings.totals.by[place.axes]
    observed, expected = whole.observed[row.row], whole.expected[row.row]
    if set(row.axes) < set(place.axes):
        observed -= part.observed[place.row]
        expected = max(expected - part.expected[place.row], 0.0)
    return float((observed + 1) / (expected + 1))
