"""A Dask cluster on this machine: seconds and bytes per sweep, and a fit in tight memory."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import psutil

import poissontf as ptf
from benchmarks import runs
from poissontf._models.base import state_of

_RANK, _SWEEPS, _SKIPPED, _PARTITION_ROWS = 20, 24, 8, 1_000_000
_MODES = ["a", "b", "c"]


def events(seed: int, rows: int, shape: tuple[int, ...]) -> pd.DataFrame:
    """Draws from one planted model, whose components have skewed columns."""
    model, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    counts, columns = rng.multinomial(rows, model.dirichlet(np.full(_RANK, 3.0))), {}
    for name, size in zip(_MODES, shape, strict=True):
        shares = zip(counts, model.dirichlet(np.full(size, 0.3), _RANK), strict=True)
        columns[name] = np.concatenate([rng.choice(size, n, p=own) for n, own in shares])
    return pd.DataFrame(columns)


@contextmanager
def cluster(workers: int, memory: int | str = "auto") -> Iterator[Any]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": memory}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, silence_logs=logging.ERROR, **options
        ) as own,
        Client(own) as client,
    ):
        ptf.fit(np.ones((3, 3, 3)), 2, client=client)  # Loads the compiled code.
        yield client


def _sweeps(X: ptf.SparseTensor, **options: Any) -> tuple[float, float, float, float]:
    """Seconds to the end of the first sweep; a Newton sweep's seconds and bytes; the objective."""
    marks: list[tuple[float, int]] = []

    def mark(_: ptf.FitInfo) -> None:
        counters = psutil.net_io_counters(pernic=True)
        sent = sum(own.bytes_sent for name, own in counters.items() if name.startswith("lo"))
        marks.append((time.perf_counter(), sent))

    began = time.perf_counter()
    model = ptf.fit(X, _RANK, max_iter=_SWEEPS, tol=0, callback=mark, **options)
    seconds, size = np.diff(marks[_SKIPPED:], axis=0).mean(axis=0)
    return marks[0][0] - began, seconds, size, model.info.objective


def speed(quick: bool) -> None:
    """Against two threads in one process: the medians of three turns each."""
    titles = "Workers", "First sweep", "Sweep", "Ratio", "MB a sweep", "Objective"
    runs.print_header("Shape", "Nonzeros", *titles)
    shapes = [(5_000, 5_000, 1_000), (50_000, 50_000, 1_000)]
    for shape in [(50, 50, 20)] if quick else shapes:
        table = events(0, 10_000 if quick else 20_200_000, shape)
        X = ptf.SparseTensor(table.to_numpy(), np.ones(len(table)), shape)
        del table
        with cluster(2) as client:
            turns = [
                (_sweeps(X, threads=2), _sweeps(X, client=client)) for _ in range(1 if quick else 3)
            ]
        found = dict(zip(("none", "2"), np.median(turns, axis=0), strict=True))
        if not quick:
            with cluster(4) as client:
                found["4"] = np.array(_sweeps(X, client=client))
        for name, (first, seconds, size, objective) in found.items():
            figures = f"{first:.2g}", f"{seconds:.3g}", f"{seconds / found['none'][1]:.2f}"
            row = " × ".join(f"{n:,}" for n in shape), f"{X.nnz:,}", name, *figures
            runs.print_row([*row, f"{size / 1e6:.1f}", f"{objective:,.3f}"])


def memory(quick: bool) -> None:
    """Four workers count a Dask DataFrame and fit it, each with less memory than the views take."""
    import dask.dataframe as dd

    shape, limit = ((50, 50, 20), 2 * 10**9) if quick else ((5_000, 5_000, 1_000), 10**9)
    partitions, rows = (2, 5_000) if quick else (40, _PARTITION_ROWS)
    frame = dd.from_map(events, range(partitions), args=(rows, shape), meta=events(0, 1, shape)[:0])
    with cluster(4, limit) as client:
        before = client.run(lambda: psutil.Process().pid)
        model = ptf.fit(frame, _RANK, modes=_MODES, client=client, search=0, tol=1e-2)
        lost = len(before.items() - client.run(lambda: psutil.Process().pid).items())
        peaks = max(client.run(runs.peak_bytes).values()), runs.peak_bytes()
    nnz, info = state_of(model).training.nnz, model.info
    sizes = nnz * 4 * len(shape) ** 2, limit, *peaks
    titles = "Views: GB", "Worker's limit", "Its peak", "Client's peak", "Workers lost"
    runs.print_header("Nonzeros", *titles, "Ending", "Sweeps", "Seconds")
    ending = info.stop_reason, info.iterations, f"{info.seconds:.0f}"
    runs.print_row([f"{nnz:,}", *(f"{size / 1e9:.2f}" for size in sizes), lost, *ending])


def main() -> None:
    args = runs.arguments(__doc__, memory, speed).parse_args()  # The client's peak is the first's.
    runs.run_parts(args.parts, args.quick)


if __name__ == "__main__":
    main()
