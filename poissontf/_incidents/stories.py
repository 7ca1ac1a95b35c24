"""Telling each story once: findings about the same events become one, at the level that fits."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from poissontf._arrays import Flags, Floats, Ints
from poissontf._forecast import Axes
from poissontf._incidents.findings import Finding, Findings

NOTABLE = 0.1  # The rate up to which a finding can stand for others.
_HALF = 0.5
_MOST = 0.75


class Story(NamedTuple):
    """Findings that belong together, by their numbers. `rate` is that of the rarest."""

    rate: float
    lead: int
    members: Ints


class Subject(NamedTuple):
    """What a story is about: a row of a grouping, and the finding that says what is odd in it."""

    axes: Axes
    row: int
    finding: Finding


class Overlaps:
    """How much of each finding's oddity lies within each other's cells."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def stories(self, rates: Floats, limit: float) -> list[Story]:
        """Group the findings, rarest first, as long as their rate is within a limit."""
        is_told = np.zeros(rates.size, np.bool_)
        stories = []
        for number in np.argsort(rates, kind="stable").tolist():
            if rates[number] > limit:
                break
            if is_told[number]:
                continue
            lead = self._widest(number, rates, ~is_told & (rates <= NOTABLE))
            is_member = (self._shares[lead] >= _HALF) | (self._shares[:, lead] >= _MOST)
            is_member[[number, lead]] = True
            stories.append(Story(float(rates[number]), lead, np.flatnonzero(is_member & ~is_told)))
            is_told |= is_member
        return stories

    def subject(self, story: Story, rates: Floats) -> Subject:
        """Choose how to tell a story, and name every label that most of it is about."""
        found, totals = self._findings.all, self._findings.totals
        lead = found[story.lead]
        alike = [
            number
            for number in story.members.tolist()
            if number == story.lead
            or (rates[number] <= NOTABLE and found[number][2:4] == (lead.axes, lead.row))
        ]
        teller = max(alike, key=lambda number: self._aptness(found[number], rates[number]))
        finding = found[teller]
        if finding.kind in ("spread", "shift"):
            return Subject(finding.axes, finding.row, finding)
        evidence = self._evidence[[teller]]
        subject = Subject(finding.axes, finding.row, finding)
        for axes in sorted(totals.by, key=len):
            if set(axes) > set(subject.axes) and evidence.nnz:
                shares = np.bincount(
                    totals.parents(totals.all_axes, axes)[evidence.indices], evidence.data
                )
                if shares.max() >= _MOST:
                    subject = Subject(axes, int(shares.argmax()), finding)
        return subject

    def _widest(self, number: int, rates: Floats, is_eligible: Flags) -> int:
        """The finding to tell one by: a notable one that holds it and more, if there is any."""
        for _ in range(3):
            holds_it = self._shares[:, number] >= _HALF
            is_wider = is_eligible & holds_it & (self._shares[number] < _MOST)
            is_wider &= self._shares[:, number] > self._shares[number]
            if not is_wider.any():
                break
            number = int(np.flatnonzero(is_wider)[rates[is_wider].argmin()])
        return number

    def _aptness(self, finding: Finding, rate: float) -> tuple[float, float]:
        """Of one label's findings, a shift says most; then more partners, if they kept pace."""
        totals = self._findings.totals.by[finding.axes]
        events = (totals.observed[finding.row] + 1) / (totals.expected[finding.row] + 1)
        partners = (finding.observed + 1) / (finding.expected + 1)
        if finding.kind == "spread":
            return (1.0, partners) if partners**2 >= events else (-1.0, 0.0)
        return (2.0 if finding.kind == "shift" else 0.0), -rate

    @cached_property
    def _evidence(self) -> sparse.csr_array:
        return self._findings.evidence()

    @cached_property
    def _shares(self) -> Floats:
        """At [a, b], the share of b's oddity that a accounts for.

        The bin's total accounts only for what all labels have in common.
        """
        found, evidence = self._findings.all, self._evidence
        cells = sparse.csr_array(
            (np.ones(evidence.nnz), evidence.indices, evidence.indptr), evidence.shape
        )
        shares = (cells @ evidence.T).toarray()
        ratio = self._findings.totals.common_ratio
        common = [
            (ratio - 1) * each.expected / (each.observed - each.expected)
            if each.kind in ("surge", "drop") and each.observed != each.expected
            else 0.0
            for each in found
        ]
        shares[[not each.axes for each in found]] = common
        return np.asarray(shares)
