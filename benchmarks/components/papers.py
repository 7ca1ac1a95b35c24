"""Papers as events with a row for each author and word: dblp's, and planted ones."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import poissontf as ptf

MODES = ["author", "word", "year"]
_LEAST_TITLES = 5
_N_WORDS, _YEARS, _RANK = 60, np.arange(2000, 2024), 3


def dblp_papers(folder: Path) -> pd.DataFrame:
    """Title words are in lower case, no stop words, and in at least five titles."""
    from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

    authorships = pd.read_csv(folder / "publications/dblp_vis_authorships.csv.gz")
    titles = authorships.groupby("paper")["title"].first().str.lower()
    words = titles.str.findall(r"\w\w+").explode().rename("word").reset_index().drop_duplicates()
    words = words[~words["word"].isin(ENGLISH_STOP_WORDS)]
    words = words[words.groupby("word")["paper"].transform("size") >= _LEAST_TITLES]
    return authorships.drop(columns="title").merge(words, on="paper")


class PlantedPapers(NamedTuple):
    """The events, and the true factors with a row for each label."""

    events: pd.DataFrame
    factors: list[pd.DataFrame]

    def on_labels(self, model: ptf.PoissonModel) -> list[NDArray[np.float64]]:
        """The true factors on a model's labels."""
        pairs = zip(self.factors, model.labels, strict=True)
        return [factor.loc[labels].to_numpy() for factor, labels in pairs]

    def match(self, model: ptf.PoissonModel) -> float:
        """The match score of a model with the truth."""
        return ptf.match_score(tuple(model), (np.ones(_RANK), self.on_labels(model)))


def planted_papers(
    rng: np.random.Generator,
    n_papers: int,
    n_authors: int,
    overlap: float = 0.3,
    size: tuple[int, int] = (3, 6),
) -> PlantedPapers:
    """Each paper has one of three topics, and from it a year and `size` authors and words.

    The share `overlap` of a topic's words is common to all.
    """
    words = (1 - overlap) * rng.dirichlet(np.full(_N_WORDS, 0.2), _RANK) + overlap / _N_WORDS
    authors = rng.gamma(2.0, size=(_RANK, n_authors))
    authors *= np.arange(n_authors) % _RANK == np.arange(_RANK)[:, None]
    years = np.exp(-0.5 * ((_YEARS - np.linspace(2007, 2016, _RANK)[:, None]) / 8) ** 2)
    shares = [each / each.sum(axis=1, keepdims=True) for each in (authors, words, years)]

    topics = rng.integers(_RANK, size=n_papers)
    drawn = []
    for by_topic, count in zip(shares, (*size, 1), strict=True):
        picks = [rng.choice(row.size, (n_papers, count), p=row) for row in by_topic]
        drawn.append(np.array(picks)[topics, np.arange(n_papers)])
    paper, author, word = np.indices((n_papers, *size)).reshape(3, -1)
    events = pd.DataFrame(
        {
            "paper": paper,
            "author": drawn[0][paper, author],
            "word": drawn[1][paper, word],
            "year": _YEARS[drawn[2][paper, 0]],
        }
    )
    indexes = [None, None, _YEARS]
    return PlantedPapers(
        events, [pd.DataFrame(s.T, i) for s, i in zip(shares, indexes, strict=True)]
    )
