"""The table of scores, and the arguments that shape it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Floats, Ints
from poissontf._checks import check_choice, check_number
from poissontf._data import find_rows, group_rows
from poissontf._forecast import Expects, log_tail

DIRECTIONS = ("both", "excess", "deficit")
FIGURES = ("observed", "expected", "score", "log_p", "reason", "unseen_modes")
"""The columns that follow those of the labels."""

REASONS = ("unseen_label", "new_combination", "closed", "open_bin", "excess", "deficit")
"""A row gets the first that applies."""


class Comparison(NamedTuple):
    """Rows of labels' positions in some modes, with their observed and expected counts."""

    rows: Ints
    observed: Floats
    expected: Floats


class Novelty(NamedTuple):
    """Which rows have a new combination of known labels, and which of their labels are unseen."""

    is_new_combination: Flags
    is_unseen_label: Flags


class Judgement(NamedTuple):
    """For each row: the log-probability of its tail, its score, and whether its bin excuses it."""

    log_p: Floats
    score: Floats
    dispersion: float
    is_closed: Flags | bool = False
    is_open_bin: Flags | bool = False


def check_scoring(direction: object, dispersion: object) -> float | None:
    """Check both arguments, and return the dispersion if one is given."""
    check_choice("direction", direction, DIRECTIONS)
    if dispersion is None:
        return None
    ratio = check_number("dispersion", dispersion)
    if ratio < 1:
        raise ValueError(f"dispersion must be at least 1, which is Poisson; not {dispersion!r}.")
    return ratio


def compare(
    expects: Expects, coords: Ints, values: Floats, by: Sequence[int], with_empty: bool
) -> Comparison:
    """List the rows with events and, `with_empty`, the others that expect at least one."""
    rows, groups = group_rows(coords[:, by])
    observed = np.bincount(groups, values, len(rows)).astype(np.float64)
    if with_empty:
        busy = expects.busy_rows(by)
        rows = np.vstack([rows, busy[find_rows(busy, rows) < 0]])
        observed = np.pad(observed, (0, len(rows) - observed.size))
    expected = expects.at(rows, by)
    is_kept = np.where(observed > 0, expected > 0, expected >= 1)
    return Comparison(rows[is_kept], observed[is_kept], expected[is_kept])


def novelty_within(comparison: Comparison, by: list[int], label_axes: Sequence[int]) -> Novelty:
    """In a data set by itself, a label or a combination is new if no other row has it."""
    rows, observed, expected = comparison

    def is_only_row(axes: list[int]) -> Flags:
        _, groups = group_rows(rows[:, [by.index(axis) for axis in axes]])
        return np.asarray((np.bincount(groups, observed > 0)[groups] == 1) & (observed > expected))

    named = [axis for axis in label_axes if axis in by]
    is_new, is_unseen = np.zeros(len(rows), np.bool_), np.zeros(rows.shape, np.bool_)
    if len(by) > 1:
        for axis in named:
            is_unseen[:, by.index(axis)] = is_only_row([axis])
    if 1 < len(named) < len(by):
        is_new = is_only_row(named)
    return Novelty(is_new, is_unseen)


def judge_by_dispersion(counts: Floats, means: Floats, dispersion: float) -> Judgement:
    """Take the tail on each count's own side of a negative binomial.

    An excess is surprising in that the cell holds anything, and in its size. The distribution of
    sizes is known least, so the score takes about the root of that part. Large counts in usual
    places then do not drown every event that should not have happened at all.
    """
    over = counts > means
    log_p = np.empty(counts.size)
    log_p[~over] = log_tail(counts[~over], means[~over], dispersion, upper=False)
    log_p[over] = log_tail(counts[over], means[over], dispersion, upper=True)
    log_any = np.zeros(counts.size)
    log_any[over] = log_tail(np.minimum(counts[over], 1), means[over], dispersion, upper=True)
    score = np.sqrt(1 + 2 * np.maximum(log_any - log_p, 0.0)) - 1 - log_any
    return Judgement(log_p, score, dispersion)


def score_table(
    labels: Sequence[pd.Index],
    comparison: Comparison,
    novelty: Novelty,
    judgement: Judgement,
    direction: str,
) -> pd.DataFrame:
    """Score the rows, most surprising first. `labels` has an index for each of their columns."""
    rows, observed, expected = comparison
    is_excess = observed > expected
    kept = np.flatnonzero(np.where(is_excess, direction != "deficit", direction != "excess"))
    kept = kept[np.argsort(-judgement.score[kept], kind="stable")]
    conditions = [
        novelty.is_unseen_label.any(axis=1),
        is_excess & novelty.is_new_combination,
        np.broadcast_to(judgement.is_closed, is_excess.shape),
        np.broadcast_to(judgement.is_open_bin, is_excess.shape),
        is_excess,
    ]
    reasons = np.select(conditions, list(range(len(conditions))), default=len(conditions))

    columns: dict[str, Any] = {}
    for index, positions in zip(labels, rows[kept].T, strict=True):
        name = f"{index.name}_" if index.name in FIGURES else str(index.name)
        columns[name] = index.take(positions).array
    columns["observed"] = observed[kept]
    columns["expected"] = expected[kept]
    columns["score"] = judgement.score[kept]
    columns["log_p"] = judgement.log_p[kept]
    columns["reason"] = pd.Index(REASONS).take(reasons[kept]).array
    columns["unseen_modes"] = _joined_names(labels, novelty.is_unseen_label[kept]).array
    table = pd.DataFrame(columns)
    table.attrs["dispersion"] = judgement.dispersion
    return table


def _joined_names(labels: Sequence[pd.Index], is_named: Flags) -> pd.Index:
    """For each row, the names of the modes that it flags, as in "src, dst"."""
    names = np.array([str(index.name) for index in labels])
    patterns, groups = group_rows(is_named.astype(np.int64))
    return pd.Index([", ".join(names[pattern > 0]) for pattern in patterns], dtype=str).take(groups)
