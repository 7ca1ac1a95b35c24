import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from poissontf._backends.dask.connection import Worker
from poissontf._backends.dask.plan import plan_shards
from poissontf._kernels.views import offsets

SIZES = st.lists(st.one_of(st.integers(1, 3000), st.integers(1, 300_000)), min_size=1, max_size=30)


@given(SIZES, st.lists(st.integers(1, 4), min_size=1, max_size=5), st.integers(1, 3))
def test_each_nonzero_is_in_exactly_one_task(sizes, threads, each):
    owners = [Worker(str(k), count, 0) for k, count in enumerate(threads) for _ in range(each)]
    plan = plan_shards(row_ptr := offsets(sizes), owners)
    visits = np.zeros(sum(sizes), int)
    for start, stop, shard in zip(plan.cuts, plan.cuts[1:], plan.shards, strict=False):
        first, blocks, heavy, chunks, shared = shard.tasks
        own = [*row_ptr[blocks + first], *(start + chunks[:, 1:]), *(start + shared[:, 1:])]
        for low, high in own:
            assert start <= low < high <= stop
            visits[low:high] += 1
        for rows, tasks in (heavy + first, chunks), (plan.shared_rows, shared):
            found = np.searchsorted(row_ptr, start + tasks[:, 1], "right") - 1
            np.testing.assert_array_equal(found, rows[tasks[:, 0]])
    assert (visits == 1).all()
    lines = np.concatenate([plan.shared_lines, *(shard.lines for shard in plan.shards)])
    np.testing.assert_array_equal(np.sort(lines), np.arange(plan.n_lines))


def test_work_follows_the_threads_and_a_huge_row_is_shared():
    owners = [Worker("a", 1, 0), Worker("b", 1, 0), Worker("c", 2, 0)]
    plan = plan_shards(offsets([1000] * 50 + [6_000_000] + [1000] * 1950), owners)
    np.testing.assert_allclose(np.diff(plan.cuts), [2e6, 2e6, 4e6], rtol=0.03)
    assert plan.shared_rows.tolist() == [50]
    assert not plan_shards(offsets([30_000] * 200), owners).shared_rows.size
