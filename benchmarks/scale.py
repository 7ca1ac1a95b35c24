"""Time per sweep and peak memory as the nonzeros grow tenfold. The memory figures need Linux."""

from __future__ import annotations

import multiprocessing
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

import poissontf as ptf
from benchmarks import runs

_SHAPE, _RANK = (2000, 3000, 4000), 20
_COMPARED_SWEEPS = 20


def _measure(events: int, threads: int, search: int) -> tuple[int, ptf.FitInfo, float, float]:
    """In a process of its own, whose peak includes the interpreter and the tensor."""
    X = ptf.datasets.planted(_SHAPE, _RANK, events)[0]
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Forgets the generator's peak.
    info = ptf.fit(X, _RANK, search=0, threads=threads).info
    sweep = float(np.diff(info.history["seconds"][: _COMPARED_SWEEPS + 1]).mean())
    if search:
        info = ptf.fit(X, _RANK, search=search, threads=threads).info
    peak = np.nan
    with suppress(OSError):
        peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return X.nnz, info, sweep, peak


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.add_argument("--search", type=int, default=0, help="rounds to include in the peak")
    args = parser.parse_args()
    print(f"{runs.machine()}. Planted {_SHAPE} at rank {_RANK}.")
    runs.print_header(
        "Events", "Nonzeros", "Seconds", "KKT", "Seconds a sweep", "Peak MB", "Bytes a nonzero"
    )
    for events in (20_000, 200_000) if args.quick else (5_200_000, 52_000_000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            nnz, info, sweep, peak = pool.apply(_measure, (events, args.threads, args.search))
        figures = [f"{info.seconds:.3g}", f"{info.kkt:.0e}", f"{sweep:.3g}", f"{peak / 1e6:,.0f}"]
        runs.print_row([f"{events:,}", f"{nnz:,}", *figures, f"{peak / nnz:.0f}"])


if __name__ == "__main__":
    main()
