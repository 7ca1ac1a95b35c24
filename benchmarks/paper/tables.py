"""The cells that the tables share. Each sums up the runs of one method over the seeds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from statistics import fmean

from benchmarks.paper.traces import Point, Trace

BLANK = "-"


def print_title(title: str, note: str) -> None:
    print(f"\n## {title}\n\n{note}")


def figure(value: float | None, spec: str) -> str:
    if value is None:
        return BLANK
    return "never" if value == math.inf else format(value, spec)


def mean(values: Iterable[float | None], spec: str) -> str:
    """Blank unless every run has the figure."""
    listed = list(values)
    known = [value for value in listed if value is not None]
    return format(fmean(known), spec) if len(known) == len(listed) else BLANK


def bound(points: Sequence[Point], tol: float) -> str:
    """The mark of a mean that includes a stopped run."""
    return "" if all(point.kkt <= tol for point in points) else "> "


def time_to(traces: Sequence[Trace], tol: float, decimals: int = 0) -> str:
    """The mean seconds to the tolerance, and the mean objective there."""
    points = [trace.reaching(tol) for trace in traces]
    seconds = mean((point.seconds for point in points), ".3g")
    objective = mean((point.objective for point in points), f",.{decimals}f")
    return f"{bound(points, tol)}{seconds} ({objective})"


def arrivals(traces: Sequence[Trace], tol: float) -> str:
    return f"{sum(trace.reaching(tol).kkt <= tol for trace in traces)}/{len(traces)}"


def worst_violation(traces: Sequence[Trace]) -> str:
    return f"{max(trace.end.kkt for trace in traces):.1e}"


def our_order(runs: Mapping[str, Sequence[Trace]], tol: float) -> str:
    """The methods by mean time. `?` follows one whose time is only a lower bound."""
    points = {name: [trace.reaching(tol) for trace in traces] for name, traces in runs.items()}
    names = sorted(points, key=lambda name: fmean(point.seconds for point in points[name]))
    signs = [" ? " if bound(points[name], tol) else " < " for name in names[:-1]]
    return "".join(name + sign for name, sign in zip(names, [*signs, ""], strict=True))


def reported_order(seconds: Mapping[str, float | None]) -> str:
    known = {name: value for name, value in seconds.items() if value is not None}
    names = sorted(known, key=known.__getitem__)
    if not names:
        return BLANK
    links = [f" {'=' if known[a] == known[b] else '<'} {b}" for a, b in pairwise(names)]
    return names[0] + "".join(links)
