import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace

import pytest

from poissontf._kernels import blas
from poissontf._kernels.pool import Pool


class ByThread(threading.local):
    """A BLAS with a setting for each thread, as MKL has."""

    num_threads = 2

    def set_num_threads(self, count):
        self.num_threads = count


def counts():
    return {library.num_threads for library in blas._libraries().lib_controllers}


@pytest.fixture
def installed():
    before = {library: library.num_threads for library in blas._libraries().lib_controllers}
    blas._set_threads(dict.fromkeys(before, 2))
    try:
        with ThreadPoolExecutor(1) as other:
            if other.submit(counts).result() != {2}:
                pytest.skip("needs a BLAS with one setting for the process")
        yield
    finally:
        blas._set_threads(before)


@pytest.fixture
def by_thread(monkeypatch):
    libraries = SimpleNamespace(lib_controllers=[ByThread()], limit=nullcontext)
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)


@contextmanager
def threads_that_stay():
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield [lambda *call, on=on: on.submit(*call).result() for on in (first, second)]


@pytest.mark.parametrize("kind", ["installed", "by_thread"])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_overlapping_fits_stay_serial_and_leave_the_setting_as_it_was(request, kind, order):
    request.getfixturevalue(kind)
    with threads_that_stay() as threads:
        for _ in range(2):
            fits = [ExitStack(), ExitStack()]
            for on, fit in zip(threads, fits, strict=True):
                on(fit.enter_context, blas.serial_blas())
                assert on(counts) == {1}
            early, late = order
            threads[early](fits[early].close)
            assert threads[late](counts) == {1}
            threads[late](fits[late].close)
            assert [counts(), *(on(counts) for on in threads)] == [{2}] * 3


@pytest.mark.parametrize("kind", ["installed", "by_thread"])
def test_nesting_and_failure(request, kind):
    request.getfixturevalue(kind)
    with blas.serial_blas():
        with pytest.raises(KeyError), blas.serial_blas():
            raise KeyError
        assert counts() == {1}
    assert counts() == {2}


@pytest.mark.usefixtures("by_thread")
def test_the_threads_of_a_pool_are_serial_too():
    both = threading.Barrier(2, timeout=60)

    def task(*_):
        both.wait()
        return counts()

    with Pool(2) as pool, blas.serial_blas():
        assert pool.map(task, 2, 1e9) == [{1}, {1}]
    with Pool(2) as pool:
        assert pool.map(task, 2, 1e9) == [{2}, {2}]
