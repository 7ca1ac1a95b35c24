"""Who will do what to whom tomorrow: the time-aware filtered MRR on ICEWS14."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import poissontf as ptf

_MODES = ["subject", "relation", "object", "date:day"]


def mean_reciprocal_rank(folder: Path, split: str = "test") -> float:
    """Fit the days before the split; then forecast each of its days, and add it."""
    events = pd.read_csv(folder / "events/icews14.csv.gz", parse_dates=["date"])
    entities = pd.Index(pd.concat([events["subject"], events["object"]]).unique())
    asked = events[events["split"] == split]
    past = events[events["date"] < asked["date"].min()]
    model = ptf.fit(past, modes=_MODES, shared=[("subject", "object")])
    ranks = []
    for _, day in asked.groupby("date"):
        ranks += _ranks(model, day, "subject", "object", entities)
        ranks += _ranks(model, day, "object", "subject", entities)
        with warnings.catch_warnings(action="ignore", category=ptf.PatternWarning):
            model = model.update(day)
    return float(np.mean(1 / np.array(ranks)))


def _ranks(
    model: ptf.PoissonModel, day: pd.DataFrame, given: str, wanted: str, entities: pd.Index
) -> list[float]:
    """Each event's rank among all entities but that day's other answers. Ties share their mean."""
    queries = day.groupby([given, "relation"])[wanted].agg(list)
    cells = queries.index.to_frame(index=False).astype("category")
    cells = cells.merge(pd.Series(pd.Categorical(entities), name=wanted), how="cross")
    expected = model.forecast(day["date"].iloc[0], cells=cells, level=None)["expected"]
    ranks = []
    for means, answers in zip(expected.to_numpy().reshape(len(queries), -1), queries, strict=True):
        true = entities.get_indexer(pd.Index(answers))
        others = np.delete(means, true)
        ranks += [1 + (others > mean).sum() + (others == mean).sum() / 2 for mean in means[true]]
    return ranks
