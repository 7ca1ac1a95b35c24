"""What checks find in a time bin, and how far the findings are about the same events."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from poissontf._arrays import Floats, Ints
from poissontf._forecast import Axes
from poissontf._incidents.totals import BinTotals

KINDS = ("surge", "drop", "spread", "shift", "new_pair", "new_label")


class Measurement(NamedTuple):
    """One check's figures for each row of its grouping in a bin.

    Attributes
    ----------
    scores
        How odd each row is, on a logarithmic scale on which 0 is nothing at all.
    observed, expected
        What the check counts: events, or partners.
    evidence
        For each of the bin's cells, how much it adds to its row's oddity.
    """

    scores: Floats
    observed: Floats
    expected: Floats
    evidence: Floats


class Finding(NamedTuple):
    """One of the worst rows of a check. `row` is its position in the bin's `Totals` by `axes`."""

    check: int
    kind: str
    axes: Axes
    row: int
    score: float
    observed: float
    expected: float


class Findings:
    """A bin's findings.

    Attributes
    ----------
    evidence
        A sparse matrix of findings by cells: the share of a finding's oddity that lies in each.
    """

    def __init__(self, totals: BinTotals, most: int) -> None:
        self.totals = totals
        self.all: list[Finding] = []
        self._most = most
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def add(self, check: int, kind: str, axes: Axes, measurement: Measurement) -> None:
        """Keep the worst rows of a check."""
        scores, observed, expected, evidence = measurement
        rows = np.flatnonzero(scores > 0)
        rows = rows[np.argsort(-scores[rows], kind="stable")[: self._most]]
        if not rows.size:
            return
        numbers = np.full(scores.size + 1, -1)
        numbers[rows] = np.arange(rows.size)
        owners = numbers[self.totals.parents(self.totals.all_axes, axes)]
        cells = np.flatnonzero(owners >= 0)
        sums = np.bincount(owners[cells], evidence[cells], rows.size)
        if kind in ("surge", "drop"):  # Some of that may lie in cells that are not listed.
            sums = np.maximum(sums, np.abs(observed - expected)[rows])
        shares = evidence[cells] / np.maximum(sums, 1e-12)[owners[cells]]
        self._entries.append((len(self.all) + owners[cells], cells, shares))
        for row in rows.tolist():
            figures = float(scores[row]), float(observed[row]), float(expected[row])
            self.all.append(Finding(check, kind, axes, row, *figures))

    def evidence(self) -> sparse.csr_array:
        """Findings by cells: the share of a finding's oddity that lies in each of its cells."""
        numbers, cells, shares = map(np.concatenate, zip(*self._entries, strict=True))
        shape = len(self.all), len(self.totals.by[self.totals.all_axes].rows)
        return sparse.csr_array((shares, (numbers, cells)), shape)
