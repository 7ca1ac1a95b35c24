"""What all programs are given, and how to run ours and a peer's binary."""

from __future__ import annotations

import ctypes
import os
import subprocess
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import poissontf as ptf
from benchmarks import runs, truth
from benchmarks.runs import Run
from benchmarks.truth import Model


@dataclass(frozen=True)
class Race:
    X: ptf.SparseTensor
    rank: int
    seed: int  # From 1 up, as C's generator takes 0 for 1.
    threads: int

    @cached_property
    def start(self) -> Model:
        """Uniform random factors, scaled to the data's total.

        ALTO cannot be given a start, so this draws the one that it does, with C's `rand`.
        """
        libc = ctypes.CDLL(None)
        libc.srand(self.seed)
        draws = [[libc.rand() for _ in range(n * self.rank)] for n in self.X.shape]
        weights, factors = truth.normalised(
            np.ones(self.rank), [np.array(each, float).reshape(-1, self.rank) for each in draws]
        )
        return weights * (self.X.values.sum() / weights.sum()), factors

    def fit(self, **options: Any) -> ptf.PoissonModel:
        return ptf.fit(self.X, self.rank, threads=self.threads, progress=False, **options)


def run_default(race: Race) -> Run:
    """Our default call, which draws its own start and searches for a better minimum."""
    race.fit(seed=race.seed)  # Loads the compiled code.
    return _timed(race, seed=race.seed)


def run_descent(method: str, race: Race, limit: float) -> Run:
    """One descent of ours."""
    options = {"method": method, "init": race.start}
    race.fit(max_iter=1, **options)
    return _timed(race, max_time=limit, max_iter=runs.ENDLESS, **options)


def _timed(race: Race, **options: Any) -> Run:
    """Times the whole call, checks and sorting included."""
    began = time.perf_counter()
    model = race.fit(**options)
    seconds, was_cut = time.perf_counter() - began, model.info.stop_reason == "max_time"
    trace = runs.trace_of(model.info)
    return Run.judge(race.X, (model.weights, model.factors), seconds, trace, was_cut)


@contextmanager
def output_of(command: Iterable[object], folder: Path, threads: int) -> Iterator[Iterable[str]]:
    """The lines of an OpenMP program as it prints them. It is killed on leaving the block."""
    openmp = {"OMP_NUM_THREADS": str(threads), "OMP_PROC_BIND": "spread", "OMP_PLACES": "threads"}
    with subprocess.Popen(
        ["stdbuf", "-oL", *map(str, command)],
        cwd=folder,
        env=os.environ | openmp,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            yield process.stdout or ()
        finally:
            process.kill()
