import logging

import dask
import pytest
from distributed import Client, LocalCluster


def start(workers=2, **options):
    settings = {"threads_per_worker": 1, "processes": True, "silence_logs": logging.CRITICAL}
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, **loopback, **settings | options)


@pytest.fixture(scope="session")
def cluster():
    # Dask drops a worker for good if it is absent this long after a loss, even if that is because
    # a later test has just killed it again.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, start(3) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(cluster):
    """Three workers in processes of their own. A test must leave nothing on them."""
    cluster.wait_for_workers(3, timeout=60)
    yield cluster
    assert not any(cluster.has_what().values())
    assert not any(cluster.processing().values())
