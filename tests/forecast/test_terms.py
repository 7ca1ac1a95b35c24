"""Terms and expectations against the dense arrays that they stand for."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poissontf._data import CellSet
from poissontf._forecast.expectation import Expectation
from poissontf._forecast.terms import Factor, Rows, Term
from poissontf._kernels import Block

SHAPE = 4, 5, 3
PARTITIONS = [[(0,), (1,), (2,)], [(0, 1, 2)], [(0, 2), (1,)], [(1, 0), (2,)], [(1, 2), (0,)]]
GROUPINGS = [by for size in range(4) for by in itertools.permutations(range(3), size)]


def all_rows(axes):
    return np.array(list(np.ndindex(*(SHAPE[axis] for axis in axes))), np.int64, ndmin=2)


def random_case(seed):
    """An expectation of several terms with some unobserved blocks, and its dense array."""
    rng = np.random.default_rng(seed)
    terms, dense = [], np.zeros(SHAPE)
    for partition in PARTITIONS:
        weights, factors, operands = rng.random(2), [], []
        for axes in partition:
            table = rng.random([*(SHAPE[axis] for axis in axes), 2]) ** 3
            if len(axes) == 1:
                factors.append(Factor(axes, table))
            else:
                is_listed = rng.random(table.shape[:-1]) < 0.5
                table *= is_listed[..., None]
                factors.append(Factor(axes, table[is_listed], Rows(np.argwhere(is_listed))))
            operands += [table, [*axes, 3]]
        terms.append(Term(weights, tuple(factors)))
        dense += np.einsum(weights, [3], *operands, [0, 1, 2])
    blocks = []
    for axes in rng.permutation(np.array([(0,), (0, 1), (1, 2), (0, 1, 2)], object))[: seed % 4]:
        coords = rng.permutation(all_rows(axes))[: len(axes)]
        blocks.append(Block(axes, coords))
        for row in coords:
            np.moveaxis(dense, axes, range(len(axes)))[tuple(row)] = 0
    return Expectation(terms, CellSet(SHAPE, blocks)), dense


def totals_by(dense, by):
    return np.einsum(dense, [0, 1, 2], list(by)).ravel()


@given(st.integers(0, 1000), st.sampled_from(GROUPINGS))
def test_totals_by_any_axes(seed, by):
    expectation, dense = random_case(seed)
    np.testing.assert_allclose(expectation.at(all_rows(by), by), totals_by(dense, by), atol=1e-12)


@given(st.integers(0, 1000), st.sampled_from(GROUPINGS[1:]), st.floats(0.05, 2))
def test_no_busy_row_is_missed(seed, by, least):
    expectation, dense = random_case(seed)
    found = set(map(tuple, expectation.busy_rows(by, least)))
    assert found >= set(map(tuple, all_rows(by)[totals_by(dense, by) >= least]))


@pytest.mark.parametrize("given_labels", [[], [2]])
@pytest.mark.parametrize("seed", range(8))
def test_the_likeliest_rows_are_the_largest_but_for_new_labels(seed, given_labels):
    expectation, dense = random_case(seed)
    rows = expectation.likeliest((0, 1, 2), 4, np.array(given_labels, np.int64))
    known = dense[given_labels or slice(-1), :-1, :-1]
    np.testing.assert_allclose(dense[tuple(rows.T)], np.sort(known, axis=None)[::-1][:4])
