"""Seconds to one objective, against L-BFGS-B in pyttb and pygenten; and peak memory.

All get the same random starts. The *gap* is the relative excess over the objective of a fit from
the planted factors. Each time is read from a trace, where that first comes within `GAP`. A peer is
stopped at about 20 times our time. At beta 1 pygenten runs Adam, which ends far from a fit.
"""

from __future__ import annotations

import argparse
import logging
import time
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import poissontf as ptf
from benchmarks import runs
from benchmarks.losses import problems
from benchmarks.truth import Floats, Model, divergence

GAP = 1e-6
_NAMES = {0.0: "gamma", 1.0: "poisson"}


class Race(NamedTuple):
    """The peers' losses lack the divergence's terms in the data, which `offset` restores."""

    x: Floats
    start: Model
    beta: float
    lowest: float
    threads: int

    @property
    def offset(self) -> float:
        beta, x = self.beta, self.x
        at_one = x if beta == 0 else 1.0 if beta == 1 else 1 / beta - x / (beta - 1)
        return float(np.sum(divergence(self.x, np.ones_like(self.x), self.beta) - at_one))

    def finish(self, seconds: Any, objectives: Any) -> tuple[float, float]:
        """The time at which a trace came within `GAP`, or else ended; and its gap then."""
        gaps = np.minimum.accumulate(objectives) / self.lowest - 1
        last = int(np.argmax(gaps <= GAP)) if gaps[-1] <= GAP else -1
        return float(seconds[last]), float(gaps[last])


def run_ours(race: Race) -> tuple[float, float]:
    """By the clock of the whole call, checks included."""
    fit = partial(ptf.fit_cp, loss=race.beta, init=race.start, threads=race.threads)
    history = fit(race.x, len(race.start[0])).info.history
    return race.finish(history["seconds"].to_numpy(), history["objective"].to_numpy())


def _as_pyttb(race: Race) -> tuple[Any, Any]:
    import pyttb

    return pyttb.tensor(race.x), runs.ktensor(race.start)


def run_pyttb(race: Race, limit: float) -> tuple[float, float]:
    """With its own losses and without its stopping rules, which would end it short of the gap."""
    import pyttb
    from pyttb.gcp import handles, optimizers
    from threadpoolctl import threadpool_limits

    name = _NAMES.get(race.beta, "beta")
    options = {"b": race.beta} if name == "beta" else {}
    value, slope = (partial(getattr(handles, each), **options) for each in (name, f"{name}_grad"))
    (tensor, init), offset, trace = _as_pyttb(race), race.offset, []

    def watched(data: Floats, model: Floats) -> Floats:
        losses: Floats = value(data, model)
        trace.append((time.perf_counter() - began, losses.sum() + offset))
        if trace[-1][0] > limit or trace[-1][1] <= race.lowest * (1 + GAP):
            raise TimeoutError
        return losses

    solver = optimizers.LBFGSB(factr=1.0, pgtol=0.0, maxiter=10**6, maxfun=10**6)
    with threadpool_limits(race.threads), suppress(TimeoutError):
        logging.disable(logging.WARNING)  # It logs each copy that it makes.
        began = time.perf_counter()
        pyttb.gcp_opt(tensor, len(race.start[0]), (watched, slope, 0.0), solver, init, printitn=0)
    logging.disable(logging.NOTSET)
    return race.finish(*np.transpose(trace))


def run_genten(race: Race, limit: float) -> tuple[float, float]:
    """By its own clock. It ignores a time limit, so a short run shows how many steps that is."""
    pygenten = runs.import_genten(race.threads)
    tensor, init = _as_pyttb(race)
    options = {"rank": len(race.start[0]), "init": init, "printitn": 0}
    options["loss_function_type"] = _NAMES[race.beta]
    if race.beta == 1:  # Its L-BFGS-B fails in the first line search on this loss.
        adam = partial(pygenten.gcp_sgd, tensor, epoch_iters=5, **options)
        epochs = 1 + int(limit / adam(maxiters=1)[2].lastEntry().cum_time)
        model, _, log = adam(maxiters=epochs, init=_as_pyttb(race)[1])
        objective = divergence(race.x, model.full().data, 1).sum()
        return race.finish([log.lastEntry().cum_time], [objective])
    descend = partial(pygenten.gcp_opt, tensor, ftol=1e-15, gtol=1e-15, **options)
    steps = 3 + int(3 * limit / descend(maxiters=3)[2].lastEntry().cum_time)
    log = descend(maxiters=steps, init=_as_pyttb(race)[1])[2]
    entries = [log[k] for k in range(log.size())]
    losses = np.array([entry.residual for entry in entries]) * np.sum(race.x**2)  # It divides.
    return race.finish([entry.cum_time for entry in entries], losses + race.offset)


def _medians(theirs: list[tuple[float, float]]) -> list[str]:
    """The seconds and the gap. `>` marks a peer that was short of `GAP` from some start."""
    seconds, gaps = np.transpose(theirs)
    bound = "> " if gaps.max() > GAP else ""
    return [f"{bound}{np.median(seconds):.3g}", f"{np.median(gaps):.0e}"]


def _speed(size: int, rank: int, beta: float, starts: int, threads: int, genten: bool) -> list[str]:
    rng = np.random.default_rng([size, rank])
    truth = problems.factors(rng, (size,) * 3, rank)
    x = problems.noisy(rng, truth, "Gamma", 20)
    best = ptf.fit_cp(x, rank, loss=beta, init=truth, tol=1e-10)
    lowest = float(divergence(x, best.to_dense(), beta).sum())
    races = [
        Race(x, problems.factors(rng, x.shape, rank), beta, lowest, threads) for _ in range(starts)
    ]
    seconds, gaps = np.transpose([run_ours(race) for race in races])
    row = [f"{size}³", str(rank), f"{beta:g}", f"{np.median(seconds):.3g}", f"{gaps.max():.0e}"]
    limits = 20 * seconds
    row += _medians(list(map(run_pyttb, races, limits)))
    if not genten or beta not in _NAMES:
        return [*row, "", ""]
    return row + _medians(list(map(partial(runs.apart, run_genten), races, limits)))


def _memory(size: int, beta: float, threads: int) -> list[str]:
    rng = np.random.default_rng(0)
    x = problems.noisy(rng, problems.factors(rng, (size,) * 3, 10), "Gamma", 20)
    ptf.fit_cp(x[:5, :5, :5], 2, loss=beta, max_iter=1)  # Compiles, if need be.
    runs.forget_peak()
    info = ptf.fit_cp(x, 10, loss=beta, threads=threads).info
    figures = f"{info.seconds:.3g}", str(info.stop_reason), f"{runs.peak_bytes() / x.nbytes:.2f}"
    return [f"{size}³", f"{beta:g}", *figures]


def speed(args: argparse.Namespace) -> None:
    titles = "Seconds", "Gap", "pyttb: seconds", "Gap", "pygenten: seconds", "Gap"
    runs.print_header("Size", "Rank", "Beta", *titles)
    for size, rank in [(8, 2)] if args.quick else [(50, 5), (50, 10), (150, 5), (150, 10)]:
        for beta in 0.0, 0.5, 1.0, 1.5:
            runs.print_row(_speed(size, rank, beta, args.starts, args.threads, not args.quick))


def memory(args: argparse.Namespace) -> None:
    runs.print_header("Size", "Beta", "Seconds", "Ending", "Peak memory over the tensor's")
    for beta in 0.5, 2.0:
        runs.print_row(runs.apart(_memory, 20 if args.quick else 300, beta, args.threads))


def main() -> None:
    parser = runs.arguments(__doc__, speed, memory)
    parser.add_argument("--starts", type=int, default=3)
    args = parser.parse_args()
    runs.run_parts(args.parts, args)


if __name__ == "__main__":
    main()
