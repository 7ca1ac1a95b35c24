"""Penalties on a mode's columns.

A penalty sees only the columns `u`, which sum to 1, and not the weights. So the other modes' rows
are solved as without it, and the model's total stays the data's. For each column it is

    Σ_i α e_i log(e_i / (n u_i))  +  μ h² Σ_(i, j) (√(u_i / e_i) − √(u_j / e_j))² / d_ij

where the exposures `e` of the `n` rows have the mean 1. The first sum is a Gamma prior on the
loadings with its scale divided out: it adds about `α` events to each. The second is Good's
roughness, over neighbours that are `d` bins apart. `μ` is an average component's events, so such a
component's events are spread with a standard deviation of `h` bins.

A Gamma prior of a shape below 1, with `α < 0`, makes loadings sparse, but is unbounded at 0. So it
is softened there, to |α| Σ_i log(1 + 2 μ u_i / |α|), and stands alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from poissontf._arrays import Floats, Ints


class Roughness(NamedTuple):
    """The second sum without `μ`, as √uᵀ L √u.

    With the rows in their `order`, `bands[k, j]` is the entry of `L` that lies `j` places left of
    the diagonal in line `k`. Two lines of zeros follow the last.
    """

    order: Ints
    bands: Floats

    @classmethod
    def along(cls, positions: Floats, period: float | None, exposure: Floats, width: float) -> Self:
        """Link the rows by their `positions`, in bins. One that is NaN gets no neighbours.

        With a `period`, the last is next to the first.
        """
        order = np.argsort(positions, kind="stable")
        chain = order[: np.count_nonzero(~np.isnan(positions))].copy()
        pairs = np.array([chain[:-1], chain[1:]])
        distances = np.diff(positions[chain])
        if period is not None and chain.size > 1:
            pairs = np.array([chain, np.roll(chain, -1)])
            distances = np.append(distances, period - distances.sum())
            # Taken from both ends in turn, no neighbours are more than two apart.
            order[: chain.size] = np.column_stack([chain, chain[::-1]]).ravel()[: chain.size]

        lines, scales = np.argsort(order)[pairs], width / np.sqrt(distances * exposure[pairs])
        bands = np.zeros((order.size + 2, 3))
        np.add.at(bands, (lines, 0), scales**2)
        np.add.at(bands, (lines.max(axis=0), np.ptp(lines, axis=0)), -scales.prod(axis=0))
        return cls(order, bands)


@dataclass(frozen=True, eq=False)
class ColumnPenalty:
    """The penalty of one mode, whose `rows` all get loadings, whether they have events or not.

    Attributes
    ----------
    added
        Each row's `α e`, in the data's units. It is positive, so that no loading reaches 0.
    fixed
        Columns that stay as they are, in place of any penalty.
    """

    rows: Ints
    added: Floats
    roughness: Roughness | None = None
    fixed: Floats | None = None

    @cached_property
    def all_added(self) -> float:
        """The events that the prior adds to a column."""
        return float(self.added.sum())

    def admit(self, columns: Floats, total: float) -> Floats:
        """Return columns near these whose penalty is finite, for data with this `total`."""
        if self.fixed is not None:
            return self.fixed
        return np.maximum(columns, 1e-3 * self.added[:, None] / (total + self.all_added))

    def of_prior(self, factor: Floats, sums: Floats) -> float:
        """The first sum, for all columns of a factor once they are divided by their `sums`."""
        logs = np.einsum("i,ir->r", self.added, np.log(factor)) - self.all_added * np.log(sums)
        return float((self._logs_if_even - logs).sum())

    @cached_property
    def even_column(self) -> Floats:
        """The column without any penalty, whose rates are all alike."""
        return self.added / self.all_added

    @cached_property
    def _logs_if_even(self) -> float:
        return float((self.added * np.log(self.even_column)).sum())


@dataclass(frozen=True, eq=False)
class SparsePenalty:
    """The penalty for `α = −strength`. It is concave, so rows can be solved with its tangent."""

    strength: float

    def admit(self, columns: Floats, total: float) -> Floats:
        """Any columns will do."""
        return columns

    def value(self, factor: Floats, sums: Floats, total: float) -> float:
        """The penalty of all columns of a factor, once they are divided by their `sums`."""
        return self.strength * float(np.log1p(factor / self._offsets(sums, total)).sum())

    def costs(self, factor: Floats, sums: Floats, weights: Floats, total: float) -> Floats:
        """The penalty's gradient in the entries of the columns times their `weights`."""
        slopes = 1 / (self._offsets(sums, total) + factor)
        slopes -= np.einsum("ir,ir->r", slopes, factor) / sums
        slopes *= self.strength * sums / np.maximum(weights, self.strength)
        return slopes

    def _offsets(self, sums: Floats, total: float) -> Floats:
        return self.strength * sums.size / (2 * total) * sums


Penalty = ColumnPenalty | SparsePenalty
