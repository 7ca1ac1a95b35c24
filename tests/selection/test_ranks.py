import numpy as np
import pytest

import poissontf as ptf
from poissontf._data.cell_sets import CellSet
from poissontf._kernels.pool import Pool
from poissontf._selection import folds
from poissontf._selection.splits import CellSplit, slice_scales
from poissontf._selection.trials import Trials


def three_blocks(seed=0):
    means = 20 * np.kron(np.einsum("ij,jk->ijk", np.eye(3), np.eye(3)), np.ones((4, 4, 4)))
    return np.random.default_rng(seed).poisson(means)


@pytest.mark.parametrize("seed", range(3))
def test_three_blocks_have_rank_three_and_further_components_are_unstable(seed):
    choice = ptf.select_rank(three_blocks(seed), range(1, 7), seed=seed)
    table = choice.table.set_index("rank")
    assert (choice.rank, table.index.tolist()) == (3, [1, 2, 3, 4, 5, 6])
    assert (table.unstable[3], table.unstable[5] >= 2) == (0, True)
    assert choice.components.groupby("rank").share.sum().tolist() == pytest.approx([1] * 6)


@pytest.mark.parametrize("seed", range(3))
def test_overdispersion_is_not_taken_for_components(seed):
    rng = np.random.default_rng(seed)
    means = 3 * np.einsum("ir,jr,kr->ijk", *(rng.gamma(0.5, 1, (n, 3)) for n in (20, 25, 30)))
    assert ptf.select_rank(rng.poisson(rng.gamma(2, means / 2))).rank == 3


def test_a_small_pattern_comes_before_the_noise_of_a_large_one():
    rng, rates = (
        np.random.default_rng(0),
        np.einsum("ij,jk,j->ijk", np.eye(3), np.eye(3), [10, 100, 1e4]),
    )
    choice = ptf.select_rank(rng.poisson(rng.gamma(2, np.kron(rates, np.ones((4, 4, 4))) / 2)))
    assert choice.rank == 3
    np.testing.assert_allclose(
        choice.components.query("rank == 3").share, [0.99, 0.01, 0.001], rtol=0.4
    )


def test_the_search_goes_on_while_ranks_improve():
    X = ptf.datasets.planted((40, 40, 40), 12, 200_000, seed=2)[0]
    choice = ptf.select_rank(X)
    assert (choice.rank, choice.table["rank"].tolist()) == (12, list(range(1, 17)))
    assert choice.table.equals(ptf.select_rank(X, threads=1).table)


def test_the_deviance_is_that_of_every_observed_cell_once():
    dense = three_blocks()
    dense[range(12), range(12)] = 0
    gaps = CellSet(dense.shape, [((0, 1), np.repeat(np.arange(12), 2).reshape(-1, 2), 1)])
    counts, cells = (
        folds.ObservedCells(np.argwhere(dense), dense[dense > 0] * 1.0, gaps),
        np.argwhere(dense >= 0),
    )
    with Pool(1) as pool:
        trials, means = Trials(CellSplit(counts, 0)), np.zeros(dense.shape)
        trials.add([2], (trials.fit_fold(k, [2], pool) for k in range(folds.FOLDS)))
        counts, dense = (
            trials._split.cells,
            dense * np.einsum("ir,jr,kr->ijk", *slice_scales(counts)),
        )
        for fold in range(folds.FOLDS):
            (fitted,) = folds.fit_without_fold(
                counts, trials._split._assignment, fold, [2], 0, pool
            )
            is_held = (trials._split._assignment.folds(cells) == fold).reshape(dense.shape)
            means += is_held * np.einsum("r,ir,jr,kr->ijk", fitted.weights, *fitted.smoothed)
    means[range(12), range(12)] = 0
    x, m = dense[dense > 0], means[dense > 0]
    expected = 2 * ((x * np.log(x / m)).sum() - x.sum() + means.sum())
    assert trials.by_rank[2].deviance == pytest.approx(expected, rel=1e-5)


def test_fit_takes_the_choice_and_an_outlier_does_not_sway_it():
    counts = three_blocks()
    assert ptf.fit(counts, "auto").rank == 3
    counts[0, 0, 0] = 10**7
    assert ptf.select_rank(counts).rank == 3


def test_unobserved_cells_need_no_components():
    counts = np.random.default_rng(0).poisson(50, (8, 8, 30)) * (1 - np.eye(8))[:, :, None]
    assert ptf.select_rank(counts).rank > 1
    assert ptf.select_rank(counts, unobserved=ptf.diagonal(0, 1)).rank == 1


@pytest.mark.parametrize("counts", [np.ones((1, 5)), np.ones((2, 2, 2)), [[0, 3]]])
def test_tiny_tensors(counts):
    assert ptf.select_rank(np.array(counts)).rank == 1


@pytest.mark.parametrize("ranks", [5, [], [0], [1.5], "auto"])
def test_bad_ranks(ranks):
    with pytest.raises(ValueError, match="ranks must"):
        ptf.select_rank(three_blocks(), ranks)


def test_a_mistyped_option():
    with pytest.raises(TypeError, match="Did you mean 'modes'"):
        ptf.select_rank(three_blocks(), mode=["a", "b"])


def test_a_time_limit_holds_for_the_choice_too():
    with pytest.warns(UserWarning, match="Time ran out for choosing the rank"):
        assert ptf.fit(three_blocks(), "auto", max_time=1e-4).info.stop_reason == "max_time"


def test_a_choice_at_the_end_of_the_ranks_gives_a_warning():
    X, _ = ptf.datasets.planted((15, 15, 15), 4, 20_000)
    with pytest.warns(ptf.ConvergenceWarning, match="still improved at rank 2") as notes:
        ptf.select_rank(X, [1, 2])
    assert notes[0].filename == __file__
