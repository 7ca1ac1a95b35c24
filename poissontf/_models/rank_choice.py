"""The result of `select_rank`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from poissontf import _report, _selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class RankChoice:
    """What `select_rank` found.

    Attributes
    ----------
    rank
        The smallest rank whose held-out deviance is within a standard error of the lowest.
    table
        A row per rank: `rank`, its held-out `deviance`, the standard `error` of that less the
        lowest, its components' least `stability`, and how many are `unstable`.
    components
        A row per component of each rank: `rank`, `component`, its `share` of the events, its
        `stability` across starts from 0 to 1, and whether it is `stable`.
    """

    rank: int
    table: pd.DataFrame
    components: pd.DataFrame

    def plot(self) -> Figure:
        """Draw the deviance and the stabilities by rank. Needs the `plot` extra."""
        return _report.rank_figure(self.rank, self.table, self.components, _selection.STABLE)

    def __repr__(self) -> str:
        return f"<RankChoice rank={self.rank}>\n{self.table.to_string(index=False)}"
