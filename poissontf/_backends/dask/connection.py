"""The workers of one call: giving them tasks, noticing their loss, and leaving nothing behind.

After a loss the fit waits 8 seconds for another worker. Workers that join are used only then. The
input must be one that Dask can make again, unlike scattered partitions. A worker that Dask pauses
for lack of memory is waited for, however long that takes.

A scheduler that cannot be reached, a cluster that has no workers for a minute, and a worker with
another version of the package are a ValueError. poissontf itself opens no port.
"""

from __future__ import annotations

import itertools
import operator
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures as threads
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

from poissontf._backends.dask.stamp import stamp
from poissontf._optional import needed

with needed("A cluster", "Dask", "dask"):
    import distributed
    from distributed.comm import CommClosedError

T = TypeVar("T")
Future = Any

_POLL_SECONDS, _CONNECT_SECONDS, _CLEAN_SECONDS = 0.5, 10, 5.0
_REACH_SECONDS, _SEND_SECONDS = 2.0, 2.0
_FIRST_WAIT, _RESTART_WAIT = 60.0, 8.0  # For any worker, and for a lost one to come back.
_MOST_LOSSES = 4  # In a row, with no step done between them.
_SMALL = 1 << 17  # Bytes that travel faster within a task than by themselves.


class ClusterError(ValueError):
    """The cluster that the caller named cannot do the work."""


class _LostError(Exception):
    """A worker is gone, and with it what it held."""


class Worker(NamedTuple):
    """`memory` is its limit in bytes, or 0."""

    address: str
    threads: int
    memory: int


@contextmanager
def connect(client: Any) -> Iterator[Cluster]:
    """`client` is a `distributed.Client`, which stays open, or a scheduler's address."""
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(_connected(client))
        elif not isinstance(client, distributed.Client) or client.asynchronous:
            raise ValueError(
                "client must be a synchronous distributed.Client or a scheduler's address, not "
                f"{client!r:.60}."
            )
        cluster = Cluster(client)
        stack.callback(cluster.close)
        cluster.with_retries(lambda: None)
        yield cluster


def _connected(address: str) -> Any:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check the address, as in "
            "tcp://127.0.0.1:8786, and that 'dask scheduler' runs there."
        ) from None


class Cluster:
    """Tasks are tied to workers, so that data stays where it was put.

    Dask could not run them again once their worker is gone. Instead `with_retries` raises the count
    `generation`, and whoever holds futures from before that makes them anew.
    """

    def __init__(self, client: Any) -> None:
        self.client = client
        self.generation = 0
        self.workers: list[Worker] = []
        self._prefix = f"poissontf-{uuid.uuid4().hex}"
        self._numbers = itertools.count()
        self._held: weakref.WeakValueDictionary[Any, Future] = weakref.WeakValueDictionary()
        self._is_direct = False  # Whether the client can reach the workers without the scheduler.
        self._knows_workers = False
        self._waiter = threads.ThreadPoolExecutor(_MOST_LOSSES + 1, "poissontf-cluster")
        self._place = f" at {client.scheduler.address!r}" if client.scheduler else ""

    def key(self) -> str:
        """A name for a task."""
        return f"{self._prefix}-{next(self._numbers)}"

    def hold(self, future: Future) -> Future:
        """Release this future too at the end, if it is still alive."""
        self._held[future.key] = future
        return future

    def submit(self, function: Callable[..., Any], *args: Any, on: Worker | None = None) -> Future:
        """Start a task, on any worker or on one."""
        places = on and [on.address]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.hold(self.client.submit(function, *args, key=self.key(), workers=places))

    def item(self, future: Future, index: int) -> Future:
        """A part of a task's result."""
        return self.submit(operator.getitem, future, index)

    def send(self, value: Any, size: int, to: Worker | None = None) -> Any:
        """What to put in tasks for a value of so many bytes. Workers get it from each other."""
        if size <= _SMALL:
            return value
        key, places = self.key(), [(to or self.workers[0]).address]
        scatter = partial(
            self.client.scatter, {key: value}, places, direct=self._is_direct, timeout=_SEND_SECONDS
        )
        while True:
            # A worker that is short of memory pauses, and takes no data. Wait, as its tasks do.
            with suppress(TimeoutError):
                return self.hold(self._watch(scatter)[key])

    def places(self, count: int, threads: int | None) -> tuple[list[tuple[Worker, int]], int]:
        """Place tasks that are to run side by side.

        Returns each one's worker and threads, and the most that must run one after the other.
        """
        owners = [self.workers[k % len(self.workers)] for k in range(count)]
        shares = [(w, max((threads or w.threads) // owners.count(w), 1)) for w in owners]
        return shares, max(-(-owners.count(w) // w.threads) for w in owners)

    def results(self, futures: Sequence[Future]) -> list[Any]:
        """Wait for some tasks."""
        found: list[Any] = self._watch(
            partial(self.client.gather, list(futures), direct=self._is_direct)
        )
        return found

    def with_retries(self, step: Callable[[], T]) -> T:
        """Do a step, and if a worker is lost, do it again with those that are left."""
        for attempt in range(_MOST_LOSSES):
            try:
                if not self._knows_workers:
                    self._find_workers()
                return step()
            except (_LostError, threads.CancelledError) as error:
                self._check_scheduler()
                self._release()
                if attempt and not isinstance(error, _LostError):
                    raise ClusterError(
                        "Partitions of the input were lost or cancelled, and Dask cannot make them "
                        "again, as with scattered data. Read the frame from storage."
                    ) from None
                self.generation, self._knows_workers = self.generation + 1, False
        raise ClusterError(
            f"Workers were lost {_MOST_LOSSES} times in one step. If their logs say that they ran "
            "out of memory, give them more, or add workers."
        )

    def close(self) -> None:
        """Give up all tasks, and wait a little for the workers to drop their results."""
        with suppress(OSError, RuntimeError):
            if self.client.status == "running":
                self._release()
                deadline = time.monotonic() + _CLEAN_SECONDS
                while self._has_leftovers() and time.monotonic() < deadline:
                    time.sleep(0.01)
        self._waiter.shutdown(wait=False)

    def _release(self) -> None:
        """Not `cancel`, which fails in the scheduler on dependents that have no future any more."""
        for future in list(self._held.values()):
            future.release()
        self._held.clear()

    def _has_leftovers(self) -> bool:
        lists = [*self.client.has_what().values(), *self.client.processing().values()]
        return any(str(key).startswith(self._prefix) for keys in lists for key in keys)

    def _watch(self, call: Callable[[], Any]) -> Any:
        pending = self._waiter.submit(call)
        while not threads.wait([pending], _POLL_SECONDS).done:
            self._check_workers()
        try:
            return pending.result()
        except (distributed.KilledWorker, CommClosedError) as error:
            raise _LostError from error
        except Exception:
            self._check_workers()  # A transfer that is cut short fails in many ways.
            raise

    def _check_scheduler(self) -> None:
        if self.client.status != "running":
            raise ClusterError(
                f"Cannot reach the Dask scheduler{self._place}: the client is "
                f"{self.client.status}. Check that it runs, and connect again. With a checkpoint, "
                "the fit then goes on."
            )

    def _present(self) -> dict[str, int]:
        self._check_scheduler()
        try:
            return dict(self.client.nthreads())
        except OSError as error:
            raise ClusterError(f"Cannot reach the Dask scheduler{self._place} ({error}).") from None

    def _check_workers(self) -> None:
        if {worker.address for worker in self.workers} - self._present().keys():
            raise _LostError

    def _find_workers(self) -> None:
        began, wanted = time.monotonic(), max(len(self.workers), 1)
        present = self._present()
        while len(present) < wanted:
            if time.monotonic() - began > (_RESTART_WAIT if present else _FIRST_WAIT):
                break
            time.sleep(0.1)
            present = self._present()
        if not present:
            raise ClusterError(
                f"The Dask cluster has had no workers for {_FIRST_WAIT:.0f} seconds. Start some "
                "with 'dask worker ADDRESS'."
            )
        self.workers = [Worker(address, count, 0) for address, count in sorted(present.items())]
        answers = self.results([self.submit(_make_probe(), on=worker) for worker in self.workers])
        ours = stamp()
        for worker, (theirs, _) in zip(self.workers, answers, strict=True):
            if theirs != ours:
                raise ClusterError(
                    f"The worker {worker.address} has {theirs}, and this process has {ours}. "
                    "Install the same version everywhere, and restart the workers."
                )
        pairs = zip(self.workers, answers, strict=True)
        self.workers = [worker._replace(memory=limit) for worker, (_, limit) in pairs]
        self._is_direct = all(map(self._can_reach, self.workers))
        self._knows_workers = True

    def _can_reach(self, worker: Worker) -> bool:
        """Whether arrays can go to a worker without passing through the scheduler.

        Dask has no documented way to ask. Should these attributes go, the answer is no.
        """
        try:
            if self.client.direct_to_workers is not None:
                return bool(self.client.direct_to_workers)
            self.client.sync(self.client.rpc(worker.address).keys, callback_timeout=_REACH_SECONDS)
        except (OSError, AttributeError):
            return False
        return True


def _make_probe() -> Callable[[], tuple[str, int]]:
    """A local function is sent whole, so it runs where the package is missing or old."""

    def probe() -> tuple[str, int]:
        from distributed import get_worker

        limit = int(get_worker().memory_manager.memory_limit or 0)
        try:
            from poissontf._backends.dask.stamp import stamp
        except ImportError as error:
            return f"no poissontf that can run on a cluster ({error})", limit
        return stamp(), limit

    return probe
