"""The stories of the judged bins, each with the false alarms that it stands for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._incidents.calibration import CheckRates, FalseAlarms
from poissontf._incidents.replay import Replay
from poissontf._incidents.scan import Scan
from poissontf._incidents.stories import Story, find_stories


class RankedStory(NamedTuple):
    """A story in one of a replay's bins."""

    false_alarms: float
    bin: int
    story: Story


def rank_stories(
    replay: Replay, scan: Scan, budget: float, withheld: Iterable[tuple[int, Mapping[str, float]]]
) -> list[RankedStory]:
    """The stories within a budget, worst first.

    `withheld` has stories that the model's memory lacks: the start of each one's bin, and its
    scores by the names of their checks.
    """
    reference = replay.reference_bins
    positions = {start: k for k, start in enumerate(replay.starts[reference].tolist())}
    maxima = np.array([scan.bins[number].findings.highest for number in reference])
    added = [
        (positions[at], *_by_position(scan, named)) for at, named in withheld if at in positions
    ]
    for k, checks, scores in added:
        np.maximum.at(maxima[k], checks, scores)
    check_rates = CheckRates(maxima)

    limit = max(budget, 1.0)  # A story's rate is never more than its false alarms.
    stories = {
        number: find_stories(scan.bins[number].findings, check_rates.without(k), limit)
        for k, number in enumerate(reference)
    }
    rates_by_bin = [[story.rate for story in each] for each in stories.values()]
    for k, checks, scores in added:
        rates_by_bin[k] += sorted(check_rates.without(k).of(checks, scores))[:1]
    false_alarms = FalseAlarms(rates_by_bin)

    ranked = []
    for number in np.flatnonzero(replay.is_judged).tolist():
        if number not in stories:
            stories[number] = find_stories(scan.bins[number].findings, check_rates, limit)
        ranked += [RankedStory(false_alarms.of(s.rate), number, s) for s in stories[number]]
    within = (each for each in ranked if each.false_alarms <= budget)
    return sorted(within, key=lambda each: (each.false_alarms, each.story.rate))


def _by_position(scan: Scan, scores: Mapping[str, float]) -> tuple[Ints, Floats]:
    """The positions of some named checks, and their scores. Stored names may be out of date."""
    checks = [k for k, check in enumerate(scan.checks) if check.name in scores]
    return np.array(checks, np.int64), np.array([scores[scan.checks[k].name] for k in checks])
