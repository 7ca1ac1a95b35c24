"""The demo's wall time with an empty and with a warm cache, against importing its libraries."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import runs

_DEMO = ["-m", "poissontf", "demo"]
_COMMANDS = {
    "import pandas, numba": ["-c", "import pandas, numba"],
    "demo": _DEMO,
    "--help": ["-m", "poissontf", "--help"],
}


def _seconds(words: list[str], cache: str) -> float:
    began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, *words], env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def main() -> None:
    repeats = 1 if runs.arguments(__doc__).parse_args().quick else 9
    with TemporaryDirectory() as cache:
        first = _seconds(_DEMO, cache)
        times = [[_seconds(words, cache) for words in _COMMANDS.values()] for _ in range(repeats)]
    medians = np.median(times, axis=0)
    print(f"{runs.machine()}. Medians of {repeats} alternating runs, but for the first demo.")
    runs.print_header("Command", "Seconds", "× the import")
    for name, seconds in [*zip(_COMMANDS, medians, strict=True), ("the first demo", first)]:
        runs.print_row([name, f"{seconds:.3g}", f"{seconds / medians[0]:.1f}"])


if __name__ == "__main__":
    main()
