"""Intervals for the weights of a mixture whose components are known."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import serial_blas
from sparse_io import chunks

_BATCH = 1 << 15
_RIDGE = 1e-6  # Components that the events cannot tell apart get a huge variance, and no error.


class Mixture(NamedTuple):
    """Cells, whose chance in a component is in proportion to the product of their factors' rows."""

    factors: list[Floats]
    coords: Ints
    counts: Floats

    def chances(self, cells: Ints) -> Floats:
        """(cells, components), each row on a scale of its own."""
        product: Floats = np.ones((cells.size, self.factors[0].shape[1]))
        for factor, rows in zip(self.factors, self.coords[cells].T, strict=True):
            product *= factor[rows]
            product /= product.max(axis=1, keepdims=True)
        return product


def share_intervals(
    mixture: Mixture, codes: Ints, groups: Ints | None, shares: Floats, level: float
) -> tuple[Floats, Floats]:
    """Return the ends for `shares`, which has a row of estimates for each of the cells' `codes`."""
    if shares.shape[1] == 1:
        return shares, shares
    order = np.lexsort([codes] if groups is None else [groups, codes])
    ends = np.searchsorted(codes[order], np.arange(len(shares) + 1))
    variances, effects = np.full(shares.shape, np.nan), np.ones(shares.shape)
    with serial_blas():
        for label in np.flatnonzero(np.diff(ends)):
            cells = order[ends[label] : ends[label + 1]]
            own = None if groups is None else np.unique(groups[cells], return_inverse=True)[1]
            variances[label], effects[label] = _variances(mixture, cells, own, shares[label])
    totals = np.bincount(codes, mixture.counts, len(shares))[:, None]
    n_events = np.where(totals > 0, totals, np.nan)
    from_overlap = np.maximum(variances - shares * (1 - shares) / n_events, 0)
    return _wilson(shares, n_events / effects, from_overlap * effects, level)


def _variances(
    mixture: Mixture, cells: Ints, groups: Ints | None, shares: Floats
) -> tuple[Floats, Floats | float]:
    """One label's variances if its events were independent, and the groups' design effects.

    `groups` numbers the cells' groups from 0, in rising order.
    """
    counts, rank = mixture.counts[cells], shares.size
    members = np.zeros(cells.size, np.int64) if groups is None else groups
    information, scores = np.zeros((rank, rank)), np.zeros((members[-1] + 1, rank))
    for batch in chunks(cells.size, _BATCH):
        chances = mixture.chances(cells[batch])
        ratios = chances / (chances @ shares)[:, None]
        information += ratios.T @ (ratios * counts[batch, None])
        present, firsts = np.unique(members[batch], return_index=True)
        scores[present] += np.add.reduceat((ratios - 1) * counts[batch, None], firsts)

    # At a share of 0 the likelihood falls with a slope, which bounds the share as curvature would.
    slopes = scores.sum(axis=0)
    ridge = _RIDGE * (1 + _RIDGE * information.diagonal())
    inverse = np.linalg.inv(information + np.diag(slopes**2 + ridge))
    variances = np.maximum(inverse.diagonal() - shares**2 / counts.sum(), 1e-300)
    if groups is None:
        return variances, 1.0

    sizes = np.bincount(groups, counts)
    influences = (scores - np.outer(sizes / sizes.sum(), slopes)) @ inverse
    sandwich = (influences**2).sum(axis=0) * sizes.size / max(sizes.size - 1, 1)
    # Where few groups show a component, the sandwich says little. The effect then leans towards
    # that of groups which lie wholly in one component.
    of_whole_groups = (sizes**2).sum() / sizes.sum()
    evidence = 4 * (sizes.sum() / of_whole_groups - 1) * shares * (1 - shares)
    evidence = np.maximum(evidence, 0)
    effects = (evidence * sandwich / variances + of_whole_groups) / (evidence + 1)
    return variances, np.maximum(effects, 1.0)


def _wilson(shares: Floats, n: Floats, extra: Floats, level: float) -> tuple[Floats, Floats]:
    """The ends `p` at which (share - p)^2 = z^2 (p (1 - p) / n + extra)."""
    z2 = NormalDist().inv_cdf((1 - level) / 2) ** 2
    a, half_b = 1 + z2 / n, shares + z2 / (2 * n)
    half_width = np.sqrt(z2 * (shares * (1 - shares) / n + z2 / (4 * n**2) + a * extra))
    return np.clip((half_b - half_width) / a, 0, shares), np.clip(
        (half_b + half_width) / a, shares, 1
    )
