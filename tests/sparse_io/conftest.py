import tracemalloc
import warnings

import pyarrow as pa
import pytest

from sparse_io import DataWarning


@pytest.fixture(autouse=True)
def _unexpected_notes_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        yield


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def save(content, name="events.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(scope="session")
def cells():
    """A tensor's nonzeros as {labels: value}."""

    def cells(X):
        labels = [index[column] for index, column in zip(X.labels, X.coords.T, strict=True)]
        return dict(zip(zip(*labels, strict=True), X.values.tolist(), strict=True))

    return cells


# Buffers point to the pool that they came from, so none may be freed.
_POOLS = []


@pytest.fixture
def peak_bytes():
    """A call's result, and the most memory that Python and Arrow each held for it, added."""

    def peak_bytes(call):
        usual = pa.default_memory_pool()
        pool = pa.proxy_memory_pool(usual)
        _POOLS.append(pool)
        pa.set_memory_pool(pool)
        tracemalloc.start()
        try:
            return call(), tracemalloc.get_traced_memory()[1] + pool.max_memory()
        finally:
            tracemalloc.stop()
            pa.set_memory_pool(usual)

    return peak_bytes
