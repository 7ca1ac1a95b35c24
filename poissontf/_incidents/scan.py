"""Running every check through the bins of a replay."""

from __future__ import annotations

import copy
from typing import NamedTuple
from weakref import WeakKeyDictionary

from poissontf._arrays import Floats
from poissontf._forecast import Predictor
from poissontf._incidents.checks import Check, all_checks
from poissontf._incidents.findings import Findings
from poissontf._incidents.replay import Replay

_EARLIER_FINDINGS = 6
_JUDGED_FINDINGS = 48


class ScannedBin(NamedTuple):
    """A bin's findings, and the observed and usual partners of each check that counts those."""

    findings: Findings
    partners: dict[int, tuple[Floats, Floats]]


class Scan(NamedTuple):
    """The checks, and what they found in each bin that they have seen."""

    checks: list[Check]
    bins: list[ScannedBin]


_EARLIER_SCANS: WeakKeyDictionary[Predictor, tuple[object, Scan]] = WeakKeyDictionary()


def scan_bins(replay: Replay) -> Scan:
    """Go through all bins. The earlier ones are kept for other events on the same model."""
    key = replay.starts[: replay.n_earlier].tobytes(), int(replay.leads[0])
    known_key, earlier = _EARLIER_SCANS.get(replay.predictor, (None, None))
    if earlier is None or known_key != key:
        checks = all_checks(replay.known)
        earlier = Scan(checks, [_scan_bin(replay, checks, k) for k in range(replay.n_earlier)])
        _EARLIER_SCANS[replay.predictor] = key, earlier
    checks = copy.deepcopy(earlier.checks)
    later = [_scan_bin(replay, checks, k) for k in range(replay.n_earlier, replay.starts.size)]
    return Scan(checks, earlier.bins + later)


def _scan_bin(replay: Replay, checks: list[Check], number: int) -> ScannedBin:
    totals = replay.totals(number)
    measured = [(check, check.measure(totals)) for check in checks]
    most = _JUDGED_FINDINGS if replay.is_judged[number] else _EARLIER_FINDINGS
    partners = {
        k: (m.observed, m.expected) for k, (c, m) in enumerate(measured) if c.kind == "spread"
    }
    return ScannedBin(Findings(totals, measured, most), partners)
