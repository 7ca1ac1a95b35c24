"""What the checks find in a time bin, and in which of its rows that lies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from poissontf._arrays import Floats, Ints
from poissontf._forecast import Axes
from poissontf._incidents.checks import Check, Measurement
from poissontf._incidents.totals import BinTotals


class Place(NamedTuple):
    """A row of a grouping, by its position in the bin's `Totals`."""

    axes: Axes
    row: int


class Findings:
    """The worst rows of each check in one bin: at most `most` of each.

    Attributes
    ----------
    highest
        Each check's highest score.
    checks, kinds, places, scores
        For each finding: the position and the kind of its check, its row, and its score.
    """

    def __init__(
        self, totals: BinTotals, measured: list[tuple[Check, Measurement]], most: int
    ) -> None:
        self.totals = totals
        self.highest = np.array([each.scores.max(initial=0.0) for _, each in measured])
        self.places: list[Place] = []
        checks, scores, common_shares, entries = [], [], [], []
        for position, (check, measurement) in enumerate(measured):
            rows = np.flatnonzero((measurement.scores > 0) & measurement.is_significant)
            rows = rows[np.argsort(-measurement.scores[rows], kind="stable")[:most]]
            owners, cells, shares = _evidence(totals, check, measurement, rows)
            entries.append((len(self.places) + owners, cells, shares))
            self.places += [Place(check.axes, row) for row in rows.tolist()]
            checks.append(np.full(rows.size, position))
            scores.append(measurement.scores[rows])
            common_shares.append(_common_shares(totals, check, rows))
        self.checks, self.scores = np.concatenate(checks), np.concatenate(scores)
        self.kinds = np.array([check.kind for check, _ in measured])[self.checks]
        self._common_shares = np.concatenate(common_shares)

        owners, cells, shares = map(np.concatenate, zip(*entries, strict=True))
        self._by_finding: dict[Axes, sparse.csr_array] = {}
        for axes in filter(None, totals.by):
            rows = totals.parents(totals.all_axes, axes)[cells]
            shape = len(self.places), len(totals.by[axes].rows)
            self._by_finding[axes] = sparse.csr_array((shares, (owners, rows)), shape)
        self._by_row = {axes: matrix.T.tocsr() for axes, matrix in self._by_finding.items()}

    def shares_in(self, place: Place) -> Floats:
        """The share of each finding's oddity that a row accounts for.

        The bin's total accounts only for what all labels have in common.
        """
        if not place.axes:
            return self._common_shares
        numbers, values = _entries(self._by_row[place.axes], place.row)
        shares = np.zeros(len(self.places))
        shares[numbers] = values
        return shares

    def main_row(self, number: int, axes: Axes) -> tuple[Place, float]:
        """The row of a grouping that holds most of a finding's oddity, and its share of that."""
        rows, shares = _entries(self._by_finding[axes], number)
        if not rows.size:
            return Place(axes, 0), 0.0
        return Place(axes, int(rows[shares.argmax()])), float(shares.max())


def _evidence(
    totals: BinTotals, check: Check, measurement: Measurement, rows: Ints
) -> tuple[Ints, Ints, Floats]:
    """The cells of some rows, each after its row's position, with its share of the row's oddity."""
    positions = np.full(measurement.scores.size, -1)
    positions[rows] = np.arange(rows.size)
    owners = positions[totals.parents(totals.all_axes, check.axes)]
    cells = np.flatnonzero((owners >= 0) & (measurement.evidence != 0))
    owners, evidence = owners[cells], measurement.evidence[cells]
    sums = np.bincount(owners, evidence, rows.size)
    if check.kind == "drop":  # Some of it may lie in cells that are not listed.
        sums = np.maximum(sums, (measurement.expected - measurement.observed)[rows])
    return owners, cells, evidence / np.maximum(sums, 1e-12)[owners]


def _common_shares(totals: BinTotals, check: Check, rows: Ints) -> Floats:
    """The share of some rows' errors that all rows have in common."""
    _, _, observed, expected, _ = totals.by[check.axes]
    errors = (observed - expected)[rows]
    common = (totals.common_ratio - 1) * expected[rows] * (check.kind in ("surge", "drop"))
    return np.asarray(np.divide(common, errors, np.zeros(rows.size), where=errors != 0))


def _entries(matrix: sparse.csr_array, row: int) -> tuple[Ints, Floats]:
    """The columns and values of one row. Indexing the matrix itself is a hundred times slower."""
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[span].astype(np.int64), matrix.data[span]
