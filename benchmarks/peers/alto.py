"""Runs an ALTO binary, which has multiplicative updates only.

ALTO writes no factors, and prints its objective only at its end. But it takes the same steps as our
`mu` from the same start, so an untimed replay tells what the objective was after each sweep.
"""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.peers.race import Race, output_of
from benchmarks.runs import ENDLESS, TOL, Run, near
from benchmarks.truth import Floats
from poissontf import write

_CHECKED_SWEEPS = 2


@dataclass(frozen=True)
class Log:
    sweeps: Floats  # For every tenth and the last: their number so far, the time and the violation.
    objective: float | None  # None if the run was cut.


def run_alto(binary: Path, race: Race, limit: float) -> Run:
    """Time its sweeps alone. A cut run has the figures of the replay, and any other its own."""
    with TemporaryDirectory() as name:
        write(race.X, Path(name, "tensor.tns"))
        command = [binary.resolve(), "-i", "tensor.tns", "-l", "APR", "-r", race.rank, "-e", TOL]

        def run(sweeps: int, limit: float) -> Log:
            options = ["-x", race.seed, "-m", sweeps]
            with output_of(command + options, Path(name), race.threads) as lines:
                return read_log(lines, limit)

        _check_replay(race, run(_CHECKED_SWEEPS, math.inf))
        log = run(ENDLESS, limit)

    counts, seconds, violations = log.sweeps.T
    enough = -math.inf if log.objective is None else near(log.objective)
    replay = race.fit(
        method="mu",
        init=race.start,
        max_iter=int(counts[-1]),
        callback=lambda info: info.objective <= enough,
    )
    objectives = replay.info.history["objective"].to_numpy()
    trace = np.full((int(counts[-1]), 3), np.nan)
    trace[:, 0] = np.interp(np.arange(len(trace)) + 1, counts, seconds)
    trace[: len(objectives), 1] = objectives
    trace[counts.astype(int) - 1, 2] = violations
    if log.objective is None:
        return Run.judge(race.X, (replay.weights, replay.factors), seconds[-1], trace, was_cut=True)
    return Run(seconds[-1], trace, log.objective, violations[-1])


def _check_replay(race: Race, log: Log) -> None:
    ours = race.fit(method="mu", init=race.start, max_iter=int(log.sweeps[-1, 0])).info.objective
    if log.objective is None or not math.isclose(ours, log.objective, rel_tol=1e-5):
        raise RuntimeError(
            f"After its first sweeps ALTO's objective is {log.objective}, and that of our replay "
            f"{ours}. Build it with the C library that this Python uses, and in double precision."
        )


def read_log(
    lines: Iterable[str], limit: float, clock: Callable[[], float] = time.perf_counter
) -> Log:
    """Its lines have no times, so they are timed as they come. The total is its own."""
    sweeps, objective, began, other = [], None, math.nan, ""
    for line in lines:
        if line.startswith("CP_APR ALTO"):
            began = clock()
        elif found := re.match(r"Iter (\d+):.* KKT violation = (\S+),", line):
            sweeps.append([int(found[1]) + 1, clock() - began, float(found[2])])
            if sweeps[-1][1] >= limit:
                return Log(np.array(sweeps), None)
        elif "Final log-likelihood" in line:
            objective = -float(line.split()[-1])
        elif "main iteration time" in line:
            sweeps[-1][1] = float(line.split()[-2])
            return Log(np.array(sweeps), objective)
        else:
            other += line
    raise RuntimeError(f"ALTO failed:\n{other[-1000:]}")
