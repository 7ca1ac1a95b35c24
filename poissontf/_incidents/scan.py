"""Running every check through the bins of a replay."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._incidents.checks import Check, all_checks
from poissontf._incidents.findings import Findings
from poissontf._incidents.replay import Replay
from poissontf._incidents.stories import Overlaps

_EARLIER_FINDINGS = 12
_JUDGED_FINDINGS = 48


class ScannedBin(NamedTuple):
    """A bin's findings; the check and the score of each; and each check's figures for all rows."""

    findings: Findings
    checks: Ints
    scores: Floats
    figures: list[tuple[Floats, Floats]]


def scan(replay: Replay) -> tuple[list[Check], list[ScannedBin]]:
    """Return the checks, and what they found in each bin."""
    checks, bins = all_checks(replay.known), []
    for totals, is_judged in zip(replay, replay.is_judged, strict=True):
        findings = Findings(totals, _JUDGED_FINDINGS if is_judged else _EARLIER_FINDINGS)
        figures = []
        for number, check in enumerate(checks):
            measurement = check.measure(totals)
            findings.add(number, check.kind, check.axes, measurement)
            figures.append((measurement.observed, measurement.expected))
        numbers = np.array([each.check for each in findings.all], np.int64)
        bins.append(ScannedBin(findings, numbers, np.array([e.score for e in findings.all]), figures))
    return checks, bins
