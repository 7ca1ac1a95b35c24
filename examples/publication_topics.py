"""The eras of a field: python examples/publication_topics.py dblp_vis_author_word_year.csv.gz

The table counts the words in each author's titles, by year. See "Data" in docs/benchmarks.md for
its source.
"""

import sys

import numpy as np

import poissontf as ptf


def main(path: str) -> None:
    X = ptf.read(path, ["author", "word", "year"], count="count", min_count={"author": 50})
    _, by_word, by_year = (np.bincount(column, X.values) for column in X.coords.T)
    # With each year's size as its exposure, a component's years show its share of the field.
    exposure = {"year": by_year}
    choice = ptf.select_rank(X, range(2, 11), exposure=exposure)
    print(choice.table.to_string(index=False))
    # Further ranks would still predict better. Take the last whose components mostly recur.
    rank = choice.table.query("unstable <= rank / 3")["rank"].max()
    model = ptf.fit(X, rank, exposure=exposure)

    peaks, usual = model.factor("year").idxmax(), by_word / by_word.sum()
    lifts = model.factor("word").div(usual, axis=0)[usual > 0.001]
    marks = {k: ", ".join(lifts[k].nlargest(5).index) for k in peaks.sort_values().index}
    for k, words in marks.items():
        print(f"{peaks[k]}: {words}")
    print(f"Finding: the field's latest era is marked by {marks[peaks.idxmax()]}.")


if __name__ == "__main__":
    main(sys.argv[1])
