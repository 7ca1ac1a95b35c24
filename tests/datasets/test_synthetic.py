import numpy as np
import pytest
from scipy import stats

from poissontf.datasets import planted


def test_events_follow_the_returned_model():
    # Enough events for several batches per component.
    X, (weights, factors) = planted((4, 5, 6), 2, 900_000, boosted=0.5, boost=0.5, seed=3)
    expected = np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    assert X.values.sum() == 900_000
    assert 1e-3 < stats.chisquare(X.to_dense().ravel(), expected.ravel()).pvalue < 1 - 1e-3


def test_columns_are_boosted_as_in_the_paper():
    _, (weights, factors) = planted((50, 100), 4, 10)
    assert (np.diff(weights) <= 0).all()
    for factor in factors:
        np.testing.assert_allclose(factor.sum(axis=0), 1)
        raw = 0.1 * factor / factor.min(axis=0)
        assert ((raw >= 1).sum(axis=0) == len(factor) // 5).all()
        np.testing.assert_allclose(raw[raw < 1], 0.1)
        assert 30 < raw.max() <= 41


@pytest.mark.parametrize(("rank", "published"), [(20, 413_460), (60, 464_440)])
def test_nonzeros_match_the_papers_table(rank, published):
    mean = np.mean([planted(rank=rank, seed=seed)[0].nnz for seed in range(3)])
    assert mean == pytest.approx(published, rel=0.02)


def test_a_small_spread_makes_columns_alike():
    def mean_cosine(spread):
        factor = planted((200, 200), 6, 10, spread=spread)[1][1][0]
        unit = factor / np.linalg.norm(factor, axis=0)
        return (unit.T @ unit)[np.triu_indices(6, 1)].mean()

    assert mean_cosine(None) < 0.3 < 0.75 < mean_cosine(0.5) < mean_cosine(0.1)


def test_the_seed_fixes_everything():
    a, b, c = (planted((9, 9, 9), 2, 500, seed=seed)[0].to_dense() for seed in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


@pytest.mark.parametrize("order", [3, 6])
def test_shapes_past_32_and_64_bits(order):
    X, (_, factors) = planted((3000,) * order, 1, 2000, boosted=0.001, boost=1e9)
    assert X.values.sum() == 2000
    for mode, factor in enumerate(factors):
        assert set(X.coords[:, mode]) <= set(np.argsort(-factor[:, 0])[:3])


@pytest.mark.parametrize(
    "bad",
    [
        {"shape": (5,)},
        {"shape": 5},
        {"shape": (5, 0)},
        {"rank": 0},
        {"events": 1.5},
        {"boosted": 2},
        {"boost": -1},
        {"spread": np.nan},
        {"seed": -1},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        planted(**bad)
