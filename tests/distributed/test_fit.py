import json
import os
import signal
import socket
import threading
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, Status

import poissontf as ptf
from poissontf._backends.dask import cells, connection, problem
from poissontf._cli import main
from tests.distributed.conftest import start


@pytest.fixture(scope="module")
def X():
    """One row has most of the nonzeros, and some slices have none."""
    rng, small = np.random.default_rng(0), ptf.datasets.planted((30, 400, 300), 4, 30_000)[0]
    extra = np.column_stack(
        [np.full(70_000, 7), *(rng.integers(n, size=70_000) for n in (400, 300))]
    )
    coords = np.vstack([small.coords, extra]) * [2, 1, 1]
    return ptf.SparseTensor(coords, np.append(small.values, np.ones(70_000)), (61, 400, 300))


@pytest.fixture(scope="module")
def small():
    return ptf.datasets.planted((20, 20, 15), 3, 5000)[0]


def assert_same(model, other):
    np.testing.assert_allclose(model.weights, other.weights, rtol=1e-12)
    for ours, theirs in zip(model.factors, other.factors, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-15)
    assert model.info.objective == pytest.approx(other.info.objective, rel=1e-13)
    assert model.info.iterations == other.info.iterations


@pytest.mark.parametrize(("method", "sweeps"), [("auto", 9), ("pdnr", 1), ("pqnr", 1), ("mu", 2)])
def test_it_is_the_fit_of_one_machine(client, X, method, sweeps, monkeypatch):
    plans, ask = [], problem.ClusterProblem.ask

    def watch(self, mode, *args, **options):
        plans.append(self.tensor.view(mode)[0])
        return ask(self, mode, *args, **options)

    monkeypatch.setattr(problem.ClusterProblem, "ask", watch)
    options = {"method": method, "max_iter": sweeps}
    assert_same(ptf.fit(X, 5, client=client, **options), ptf.fit(X, 5, **options))
    assert all(len({s.worker for s in plan.shards}) == 3 for plan in plans)
    assert any(plan.shared_rows.size for plan in plans)


def test_unobserved_cells_exposure_outliers_and_many_shards(client, X, monkeypatch):
    monkeypatch.setattr(cells, "_MOST_CELLS", 9000)
    values = X.values * np.where(np.arange(X.nnz) == 5, 2.0**30, 1.25)
    Y = ptf.SparseTensor(X.coords, values, X.shape)
    hidden = [[[14, k, k] for k in range(300)], pd.DataFrame({"mode1": [3]})]
    options = {"unobserved": hidden, "exposure": {2: np.linspace(1, 2, 300)}, "max_iter": 10}
    with pytest.warns(ptf.DataWarning, match="fractional"):
        assert_same(ptf.fit(Y, 4, client=client, **options), ptf.fit(Y, 4, **options))


def test_fewer_nonzeros_than_workers(client):
    X = ptf.SparseTensor([[0, 5], [99_999, 5]], [1, 3], (100_000, 7))
    assert_same(ptf.fit(X, 1, client=client), ptf.fit(X, 1))


def test_the_search_runs_on_the_workers(client, small, capsys):
    model = ptf.fit(small, 3, client=client, progress=True)
    assert model.info.converged
    assert model.info.objective == pytest.approx(ptf.fit(small, 3).info.objective, rel=1e-7)
    assert "sweep" in capsys.readouterr().err


def test_extra_starts_and_the_rank_s_folds_go_side_by_side(client, small):
    best = min((ptf.fit(small, 5, seed=4 + k) for k in range(3)), key=lambda m: m.info.objective)
    assert_same(ptf.fit(small, 5, search=3, seed=4, client=client), best)
    ours, theirs = ptf.select_rank(small, client=client), ptf.select_rank(small)
    pd.testing.assert_frame_equal(ours.table, theirs.table)
    assert ptf.fit(small, "auto", client=client, max_iter=1).rank == theirs.rank


def test_time_runs_out_and_a_checkpoint_moves_between_cluster_and_machine(client, X, tmp_path):
    began = time.perf_counter()
    assert ptf.fit(X, 8, tol=0, max_time=1.5, client=client).info.stop_reason == "max_time"
    assert time.perf_counter() - began < 15
    options = {"max_iter": 9, "checkpoint": tmp_path / "c.ptf"}
    ptf.fit(X, 3, callback=lambda info: info.iterations == 3, **options)
    ptf.fit(X, 3, callback=lambda info: info.iterations == 6, client=client, **options)
    assert_same(ptf.fit(X, 3, **options), ptf.fit(X, 3, max_iter=9))


@pytest.mark.parametrize("delay", [0, 0.03])
def test_a_killed_worker_costs_time_and_not_the_result(client, X, delay):
    before = set(client.run(os.getpid).values())
    timer = threading.Timer(delay, os.kill, (min(before), signal.SIGKILL))
    model = ptf.fit(
        X,
        4,
        max_iter=8,
        client=client,
        callback=lambda info: info.iterations == 5 and timer.start(),
    )
    assert min(before) not in client.run(os.getpid).values()
    assert_same(model, ptf.fit(X, 4, max_iter=8))


def test_the_fit_goes_on_with_fewer_workers_and_nothing_listens_beyond_loopback(X, monkeypatch):
    monkeypatch.setattr(connection, "_RESTART_WAIT", 0.2)
    with start(2) as cluster, Client(cluster, set_as_default=False) as client:

        def retire(info):
            if info.iterations == 2:
                cluster.scale(1)
                processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
                found = (c for each in processes for c in each.net_connections())
                hosts.update(c.laddr.ip for c in found if c.status == "LISTEN")
                while len(client.nthreads()) > 1:
                    time.sleep(0.05)

        hosts = set()
        model = ptf.fit(X, 3, max_iter=5, client=client, callback=retire)
    assert hosts == {"127.0.0.1"}
    assert_same(model, ptf.fit(X, 3, max_iter=5))


@pytest.mark.parametrize("is_direct", [True, False])
def test_a_paused_worker_is_waited_for(small, monkeypatch, is_direct):
    monkeypatch.setattr(connection, "_SMALL", 0)
    monkeypatch.setattr(connection, "_SEND_SECONDS", 0.2)

    def pause(dask_worker):
        dask_worker.status = Status.paused
        dask_worker.loop.call_later(1.5, setattr, dask_worker, "status", Status.running)

    def callback(info):
        if info.iterations == 2:
            client.run(pause)
            time.sleep(0.2)  # For the scheduler to hear of it.

    with (
        start(2, processes=False, memory_limit=0) as cluster,  # With a limit, Dask would resume it.
        Client(cluster, set_as_default=False, direct_to_workers=is_direct) as client,
    ):
        model = ptf.fit(small, 3, max_iter=4, client=client, callback=callback)
    assert_same(model, ptf.fit(small, 3, max_iter=4))


def test_arrays_go_through_the_scheduler_if_dask_cannot_tell_what_is_direct(client, monkeypatch):
    with connection.connect(client) as connect:
        assert connect._is_direct
    monkeypatch.delattr(client, "direct_to_workers")
    assert not connect._can_reach(connect.workers[0])


def test_an_exception_leaves_nothing_either(client, X):
    with pytest.raises(ZeroDivisionError):
        ptf.fit(X, 3, client=client, callback=lambda info: 1 / 0)


@pytest.mark.parametrize("task", ["_joined", "_fold"])
def test_an_interrupt_or_a_loss_spares_the_caller_s_own_futures(client, small, monkeypatch, task):
    own, submit, victims = (
        client.submit(abs, -1),
        connection.Cluster.submit,
        [*client.run(os.getpid).values()],
    )

    def watched(self, function, *args, **options):
        future = submit(self, function, *args, **options)
        if function.__name__ == task == "_joined":
            raise KeyboardInterrupt
        if function.__name__ == task and len(victims) == 3:
            os.kill(victims.pop(), signal.SIGKILL)
        return future

    monkeypatch.setattr(connection.Cluster, "submit", watched)
    if task == "_joined":
        with pytest.raises(KeyboardInterrupt):
            ptf.fit(small, 2, client=client)
    else:
        assert ptf.select_rank(small, [2, 3], client=client).rank == 3
    assert own.result() == 1
    own.release()
    for _ in range(500):
        time.sleep(0.01 * any(client.has_what().values()))


def test_a_worker_of_another_version_is_named(client, small):
    def pose_as(version):
        import poissontf

        poissontf.__version__ = version

    address = min(client.nthreads())
    client.run(pose_as, "0.0.1", workers=[address])
    try:
        with pytest.raises(ValueError, match=f"{address} has poissontf version 0.0.1"):
            ptf.fit(small, 2, client=client)
    finally:
        client.run(pose_as, ptf.__version__, workers=[address])


def test_a_scheduler_that_cannot_be_reached_is_named(client, small, monkeypatch):
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ValueError, match=f"Cannot reach a Dask scheduler at '{address}'"):
            ptf.fit(small, 2, client=address)
    (closed := Client(client.scheduler.address, set_as_default=False)).close()
    with pytest.raises(ValueError, match="the client is closed"):
        ptf.fit(small, 2, client=closed)
    with pytest.raises(ValueError, match="client must be"):
        ptf.fit(small, 2, client=4)


@pytest.mark.parametrize("name", ["log.parquet", "log.csv"])
def test_the_command_line(client, tmp_path, capsys, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    flights = ptf.datasets.departures()
    flights.to_parquet("log.parquet", row_group_size=9000)
    flights.to_csv("log.csv", index=False)
    line = (
        f"fit {name} --modes carrier dest sched_dep:day --min-count 30 --rank 3 --max-iter 3 --json"
    )
    found = []
    for more in "", f"--scheduler {client.scheduler.address}":
        assert main(f"{line} {more}".split()) == 3
        found.append(json.loads(capsys.readouterr().out) | {"seconds": 0})
    assert found[0] == found[1]
    assert main(f"{line} --loss ls {more}".split()) == 2
