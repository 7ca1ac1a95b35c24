"""What one part of the benchmark is asked to run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.paper.cases import Case


@dataclass(frozen=True)
class Plan:
    """`limit` is the most seconds for one run, which ends with the sweep or step that passes it."""

    ranks: Sequence[int]
    seeds: int
    limit: float
    threads: int
    quick: bool = False
    data: Path | None = None

    def sized(self, case: Case) -> Case:
        return case.small() if self.quick else case

    def reported(self, by_rank: Mapping[int, float] | None, rank: int) -> float | None:
        """The paper's figure, if it has one. It has none for the quick form's tensors."""
        return None if self.quick or by_rank is None else by_rank.get(rank)
