"""A field's topics, and how they changed: python examples/publication_topics.py authorships.csv.gz

The table has a row for each paper and author, with the year and the title. See "Data" in
docs/benchmarks.md for dblp's. With --shuffle the years are dealt out anew among the papers, which
should leave nothing to find.
"""

import sys

import numpy as np
import pandas as pd

import poissontf as ptf

RANK = 12
STOP_WORDS = "about and are based for from how into over the their through towards using via with"


def words_by_author(path: str) -> pd.DataFrame:
    """A row for each paper, author and word. Words in fewer than five titles are left out."""
    rows = pd.read_csv(path)
    rows["word"] = rows["title"].str.lower().str.findall(r"[a-z]{3,}")
    rows = rows.explode("word").dropna(subset="word").drop_duplicates(["paper", "author", "word"])
    is_common = rows.groupby("word")["paper"].transform("nunique") >= 5
    return rows.loc[
        is_common & ~rows["word"].isin(STOP_WORDS.split()), ["paper", "author", "word", "year"]
    ]


def gain_from_years(events: pd.DataFrame) -> tuple[float, float]:
    """How much better a new paper's words are foretold with its year, and the standard error."""
    is_held_out = pd.factorize(events["paper"])[0] % 5 == 0
    fitted, held_out = events[~is_held_out], events[is_held_out]
    held_out = held_out[
        held_out["word"].isin(fitted["word"]) & held_out["year"].isin(fitted["year"])
    ]
    model = ptf.fit(fitted, RANK, modes=["author", "word", "year"], group="paper")

    overall = model.factor("word") @ (model.weights / model.weights.sum())
    by_year = model.factor("word") @ model.membership("year").T
    in_year = by_year.stack()[list(zip(held_out["word"], held_out["year"], strict=True))]
    lifts = in_year.to_numpy() / overall[held_out["word"]].to_numpy()
    gains = pd.Series(np.log(0.8 * lifts + 0.2))  # Any word may turn up in any year.
    by_paper = gains.groupby(held_out["paper"].to_numpy()).mean()
    return by_paper.mean(), by_paper.sem()


def main(path: str, shuffle: bool = False) -> None:
    events = words_by_author(path)
    if shuffle:
        years = events.groupby("paper")["year"].first()
        years[:] = np.random.default_rng(0).permutation(years)
        events["year"] = events["paper"].map(years)

    gain, error = gain_from_years(events)
    print(f"Knowing a new paper's year gains {gain:.4f} ± {error:.4f} nats a word.")
    if gain < 3 * error:
        print("No finding: the years say nothing about the topics.")
        return

    model = ptf.fit(events, RANK, modes=["author", "word", "year"], group="paper")
    words = model.top(5, by="relevance").query("mode == 'word'").groupby("component")["label"]
    topics = pd.DataFrame(
        {
            "mean year": (model.labels[2] @ model.factors[2]).round().astype(int),
            "recurrence": model.bootstrap(events, 20).components["recurrence"],
            "words": words.agg(", ".join),
        }
    ).sort_values("mean year")
    print(topics.to_string(index=False))
    recent = topics[topics["recurrence"] >= 0.5].tail(3)["words"]
    print(f"Finding: the latest topics that recur are marked by {'; by '.join(recent)}.")


if __name__ == "__main__":
    main(sys.argv[1], "--shuffle" in sys.argv)
