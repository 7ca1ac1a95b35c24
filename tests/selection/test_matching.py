from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poissontf._selection.matching import pair_components


def score(a, b, i, j):
    columns = [(x[:, i], y[:, j]) for x, y in zip(a, b, strict=True)]
    return abs(np.prod([x @ y / np.sqrt((x @ x) * (y @ y)) for x, y in columns]))


@given(st.integers(1, 4), st.integers(0, 2), st.integers(0, 2**32))
def test_the_pairing_is_the_best_of_all(rank, extra, seed):
    rng = np.random.default_rng(seed)
    a, b = ([rng.normal(size=(n, r)) for n in (2, 3, 4)] for r in (rank, rank + extra))
    best = max(
        sum(score(a, b, i, j) for i, j in enumerate(order))
        for order in permutations(range(rank + extra), rank)
    )
    assert pair_components(b, a).scores.sum() == pytest.approx(best)
    pairing = pair_components(a, b)
    assert sum(map(lambda i, j: score(a, b, i, j), *pairing[:2])) == pytest.approx(best)


@pytest.mark.parametrize("scale", [1e-200, -1.0, 1e200])
def test_scale_does_not_matter_and_a_zero_column_scores_zero(scale):
    a = [np.array([[1.0, 0], [2, 0]]), np.array([[3.0, 1], [1, 1]])]
    assert pair_components(a, [scale * factor for factor in a]).scores == pytest.approx([1, 0])
