"""Small fits that between them call every kernel, and so put it in the cache.

Numba compiles one function at a time, so each group of fits gets a process of its own:
`python -m poissontf._cli.warmup GROUP`, which prints the status of the kernels that it used.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import poissontf as ptf
from poissontf._kernels import KernelStatus, used_kernels
from sparse_io import core_limit

_RANK, _SWEEPS = 2, 3


def fill_cache() -> list[KernelStatus]:
    """Run all groups, on all cores. A kernel is listed for each group that uses it."""
    with ThreadPoolExecutor(core_limit()) as executor:
        return [status for used in executor.map(_run_in_process, _GROUPS) for status in used]


def _run_in_process(group: str) -> list[KernelStatus]:
    # It must import the same copy of the package as we did, whatever the working folder holds.
    command = [sys.executable, "-P", "-W", "ignore", "-m", __name__, group]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"status {done.returncode}"
        raise ChildProcessError(f"Compiling failed: {cause}")
    return [KernelStatus(*fields) for fields in json.loads(done.stdout)]


def _counts() -> ptf.SparseTensor:
    counts = np.random.default_rng(0).poisson(1.0, (6, 7, 8))
    return ptf.SparseTensor(np.argwhere(counts), counts[counts > 0], counts.shape)


def _events() -> None:
    flights, modes = ptf.datasets.departures(), ["carrier", "dest", "sched_dep:day"]
    is_early = flights["sched_dep"] < "2013-01-15"
    outage = flights[is_early].head(1)[["carrier", "dest"]]
    ptf.fit(flights[is_early], _RANK, modes=modes, unobserved=outage).update(flights[~is_early])
    ptf.fit(flights[is_early], _RANK, modes=modes, smooth=1, prior=0.1)


def _row_solvers() -> None:
    counts = _counts()
    ptf.fit(counts, _RANK, max_iter=_SWEEPS)
    ptf.fit(counts, _RANK, method="pqnr", max_iter=_SWEEPS)
    ptf.fit_tucker(counts, _RANK, loss=1, max_iter=_SWEEPS)


def _other_losses() -> None:
    counts = _counts()
    ptf.fit_cp(counts, _RANK, loss=0.5, max_iter=_SWEEPS)
    ptf.fit_cp(counts, _RANK, loss="zero_truncated_poisson", max_iter=_SWEEPS)
    ptf.fit_cp(counts, _RANK, nonnegative=True, method="als", max_iter=_SWEEPS)
    ptf.fit_tucker(counts, _RANK, nonnegative=True, max_iter=_SWEEPS)
    ptf.fit_tucker(counts, [_RANK, _RANK, None], max_iter=_SWEEPS)


# The first and the last share the default fit's kernel. On two cores the last finds it cached.
_GROUPS = {"row_solvers": _row_solvers, "other_losses": _other_losses, "events": _events}

if __name__ == "__main__":
    _GROUPS[sys.argv[1]]()
    print(json.dumps(used_kernels()))
