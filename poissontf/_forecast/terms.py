"""Products of small tables, which stand for arrays that are too large to list.

A CP model is one such *term*, with a factor for each axis. So is a table of the pairs that have had
events, alone or times a distribution over a third axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._data import hash_rows
from sparse_io import chunks

Axes = tuple[int, ...]

_BATCH_ITEMS = 1 << 17


class Rows:
    """Distinct rows of labels' positions, which are quick to find."""

    def __init__(self, coords: Ints) -> None:
        self.coords = coords
        self._projections: dict[Axes, tuple[Rows, Ints]] = {}

    @classmethod
    def group(cls, coords: Ints) -> tuple[Self, Ints]:
        """The distinct rows among `coords`, and the position of each of `coords` among them."""
        groups, hashes = pd.factorize(hash_rows(coords))
        examples = np.empty(hashes.size, np.int64)
        examples[groups] = np.arange(groups.size)
        return cls(coords[examples]), groups

    def __len__(self) -> int:
        return len(self.coords)

    def find(self, coords: Ints) -> Ints:
        """The position of each of `coords`, or -1."""
        return np.asarray(self._index.get_indexer(pd.Index(hash_rows(coords), copy=False)))

    def project(self, columns: Axes) -> tuple[Rows, Ints]:
        """`group` of some of the columns."""
        if columns not in self._projections:
            self._projections[columns] = Rows.group(self.coords[:, columns])
        return self._projections[columns]

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(hash_rows(self.coords), copy=False)


class Factor(NamedTuple):
    """A row of `values` for each of `rows` in some `axes`, and zeros elsewhere.

    Without `rows` there is one axis, and a row for each of its labels.
    """

    axes: Axes
    values: Floats
    rows: Rows | None = None

    @property
    def coords(self) -> Ints:
        """The labels of each row."""
        return np.arange(len(self.values))[:, None] if self.rows is None else self.rows.coords

    def find(self, coords: Ints, axes: Sequence[int]) -> Ints:
        """The row for each of `coords`, whose columns are `axes`; or -1."""
        columns = [axes.index(axis) for axis in self.axes]
        return coords[:, columns[0]] if self.rows is None else self.rows.find(coords[:, columns])

    def summed_to(self, axes: Sequence[int]) -> Factor:
        """Sum over the factor's other axes. It must have one of these."""
        columns = tuple(k for k, axis in enumerate(self.axes) if axis in axes)
        if self.rows is None or len(columns) == len(self.axes):
            return self
        rows, groups = self.rows.project(columns)
        sums = [np.bincount(groups, column, len(rows)) for column in self.values.T]
        return Factor(tuple(self.axes[k] for k in columns), np.column_stack(sums), rows)

    def times(self, other: Factor) -> Factor:
        """The product of two factors that have an axis in common."""
        if set(other.axes) <= set(self.axes):
            theirs = other.find(self.coords, self.axes)
            ours = np.flatnonzero(theirs >= 0)
            theirs = theirs[ours]
        else:
            common = [axis for axis in self.axes if axis in other.axes]
            left, right = (
                pd.DataFrame(each.coords, columns=each.axes)[common].reset_index()
                for each in (self, other)
            )
            ours, theirs = left.merge(right, on=common)[["index_x", "index_y"]].to_numpy().T
        added = [k for k, axis in enumerate(other.axes) if axis not in self.axes]
        return Factor(
            (*self.axes, *(other.axes[k] for k in added)),
            self.values[ours] * other.values[theirs],
            Rows(np.hstack([self.coords[ours], other.coords[theirs][:, added]])),
        )


class Term(NamedTuple):
    """The sum, over columns, of a weight times one row of each factor. Factors share no axis."""

    weights: Floats
    factors: tuple[Factor, ...]

    @classmethod
    def of_cp(cls, weights: Floats, factors: Sequence[Floats]) -> Term:
        """The term of a CP model."""
        return cls(weights, tuple(Factor((axis,), each) for axis, each in enumerate(factors)))

    def total(self) -> float:
        """The sum over all cells."""
        return float(self.summed_to(()).weights.sum())

    def summed_to(self, axes: Sequence[int]) -> Term:
        """Sum over all other axes."""
        weights, factors = self.weights, []
        for factor in self.factors:
            if set(factor.axes).isdisjoint(axes):
                weights = weights * factor.values.sum(axis=0)
            else:
                factors.append(factor.summed_to(axes))
        return Term(weights, tuple(factors))

    def scaled(self, axis: int, scales: Floats) -> Term:
        """Multiply the cells of each label of an axis by its scale."""
        factors = list(self.factors)
        for k, factor in enumerate(factors):
            if axis in factor.axes:
                labels = factor.coords[:, factor.axes.index(axis)]
                factors[k] = factor._replace(values=factor.values * scales[labels, None])
        return Term(self.weights, tuple(factors))

    def within(self, axes: Axes, coords: Ints) -> Term:
        """Keep only the cells that have one of these distinct `coords` in some axes."""
        joined = Factor(axes, np.ones((len(coords), 1)), Rows(coords))
        others = []
        for factor in self.factors:
            if set(factor.axes).isdisjoint(axes):
                others.append(factor)
            else:
                joined = joined.times(factor)
        return Term(self.weights, (joined, *others))

    def at(self, coords: Ints, axes: Sequence[int]) -> Floats:
        """The value at each of `coords`, whose columns are `axes`: all that the term has."""
        found = [factor.find(coords, axes) for factor in self.factors]
        is_listed = np.ones(len(coords), np.bool_)
        for factor, rows in zip(self.factors, found, strict=True):
            if factor.rows is not None:
                is_listed &= rows >= 0
        listed = np.flatnonzero(is_listed)
        values = np.zeros(len(coords))
        for batch in chunks(listed.size, 1 + _BATCH_ITEMS // self.weights.size):
            cells = listed[batch]
            products = np.tile(self.weights, (cells.size, 1))
            for factor, rows in zip(self.factors, found, strict=True):
                products *= factor.values.take(rows[cells], axis=0)
            values[cells] = products @ np.ones(self.weights.size)
        return values

    def rows_above(self, least: float, axes: Sequence[int], most: int | None = None) -> Ints:
        """The coordinates, in the order of `axes`, at which the term is at least `least`.

        Rows are built factor by factor, and dropped once no ending can bring them to `least`. With
        `most`, only so many of the most promising are kept at each step.
        """
        if not all(len(factor.values) for factor in self.factors):
            return np.zeros((0, len(axes)), np.int64)
        peaks = [factor.values.max(axis=0) * np.ones(self.weights.size) for factor in self.factors]
        candidates = []
        for k, factor in enumerate(self.factors):
            others = np.prod([self.weights, *peaks[:k], *peaks[k + 1 :]], axis=0)
            candidates.append(_largest((factor.values * others).sum(axis=1), least, most))
        order = sorted(range(len(self.factors)), key=lambda k: candidates[k].size)
        coords = np.zeros((1, 0), np.int64)
        products = self.weights[None]
        for depth, k in enumerate(order):
            factor = self.factors[k]
            endings = factor.values[candidates[k]] * np.ones(self.weights.size)
            later = np.prod([peaks[other] for other in order[depth + 1 :]], axis=0)
            kept, chosen = _largest_pairs(products, endings * later, least, most)
            coords = np.hstack([coords[kept], factor.coords[candidates[k][chosen]]])
            products = products[kept] * endings[chosen]
        built = [axis for k in order for axis in self.factors[k].axes]
        return coords[:, [built.index(axis) for axis in axes]]


def merged(terms: Sequence[Term]) -> list[Term]:
    """Join the terms whose factors have the same rows, as fewer are quicker to evaluate."""
    alike: dict[tuple[tuple[Axes, Rows | None], ...], list[Term]] = {}
    for term in terms:
        alike.setdefault(tuple((f.axes, f.rows) for f in term.factors), []).append(term)
    return [_joined(group) if len(group) > 1 else group[0] for group in alike.values()]


def _joined(terms: list[Term]) -> Term:
    weights = np.concatenate([term.weights for term in terms])
    factors = [
        same[0]._replace(values=np.hstack([factor.values for factor in same]))
        for same in zip(*(term.factors for term in terms), strict=True)
    ]
    if len(factors) == 1:
        return Term(np.ones(1), (factors[0]._replace(values=factors[0].values @ weights[:, None]),))
    return Term(weights, tuple(factors))


def _largest(values: Floats, least: float, most: int | None) -> Ints:
    """The positions of the positive values that reach `least`; of the `most` largest, if given."""
    found = np.flatnonzero((values >= least) & (values > 0))
    if most is not None and found.size > most:
        found = found[np.argpartition(-values[found], most)[:most]]
    return found


def _largest_pairs(
    left: Floats, right: Floats, least: float, most: int | None
) -> tuple[Ints, Ints]:
    """The pairs of rows whose inner products `_largest` would keep."""
    pairs, values = [np.zeros(0, np.int64)], [np.zeros(0)]
    for batch in chunks(len(left), 1 + 16 * _BATCH_ITEMS // max(len(right), 1)):
        products = (left[batch] @ right.T).ravel()
        found = _largest(products, least, most)
        if found.size == most:
            least = products[found].min()
        pairs.append(found + batch.start * len(right))
        values.append(products[found])
    best = np.concatenate(pairs)[_largest(np.concatenate(values), 0.0, most)]
    return np.divmod(best, max(len(right), 1))
