"""The paper's families of synthetic tensors (Appendices A and B).

The paper gives the number of events, 500,000, only for its main family, and we use that for all.
The collinear tensors are the most sensitive to it, and vary the most between seeds, as the five
boosted entries of each mode's first column decide where most events fall.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import poissontf as ptf
from benchmarks.truth import Model


@dataclass(frozen=True)
class Case:
    """The arguments of `planted`. The paper gives `events` only for its first family."""

    name: str
    shape: tuple[int, ...]
    boosted: float
    boost: float
    spread: float | None = None
    events: int = 500_000

    def draw(self, rank: int, seed: int) -> tuple[ptf.SparseTensor, Model]:
        return ptf.datasets.planted(
            self.shape,
            rank,
            self.events,
            boosted=self.boosted,
            boost=self.boost,
            spread=self.spread,
            seed=seed,
        )

    def truth(self, rank: int, seed: int) -> Model:
        """The model of `draw` but for its scale, without the cost of the events."""
        return replace(self, events=1).draw(rank, seed)[1]

    def small(self) -> Case:
        shape = tuple(max(size // 10, 15) for size in self.shape)
        return replace(self, name=f"small {self.name}", shape=shape, events=self.events // 50)


STANDARD = Case("20% boosted", (200, 300, 400), 0.2, 10)
SPARSER = (
    Case("5% boosted", (200, 300, 400), 0.05, 2),
    Case("3% boosted", (200, 300, 400), 0.03, 10),
)
MATRIX = Case("matrix", (200, 1000), 0.09, 4)
COLLINEAR = tuple(Case(f"collinear {alpha}", (50, 50, 50), 0.1, 10, alpha) for alpha in (0.5, 0.1))
