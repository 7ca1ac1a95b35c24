"""The convergence plot."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from benchmarks.runs import TOL, Run

_COLOURS = {"poissontf": "#0072b2", "SparTen": "#d55e00", "ALTO": "#009e73", "pyttb": "#777777"}
_DASHES = {"auto": "-", "pdnr": "-", "pqnr": "--", "mu": ":"}


def plot_convergence(runs: Mapping[tuple[str, str], Run], title: str, path: Path) -> None:
    """Draw the least violation so far against time, for each program and method."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 4), layout="constrained")
    axes = figure.add_subplot(title=title, xlabel="Seconds", ylabel="Least KKT violation so far")
    for (program, method), run in runs.items():
        seconds, _, violations = run.trace[np.isfinite(run.trace[:, 2])].T
        axes.loglog(
            seconds,
            np.minimum.accumulate(violations),
            _DASHES[method],
            color="black" if method == "auto" else _COLOURS[program],
            linewidth=2.5 if method == "auto" else 1.4,
            label=f"{program} {method} ({run.objective:,.0f})",
        )
    axes.axhline(TOL, color="#bbbbbb", linewidth=0.8, zorder=0)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False, title="Method (objective at its end)")
    figure.savefig(path, dpi=110)
