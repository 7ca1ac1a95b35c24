"""The demo's wall time with an empty and with a warm cache, against importing its libraries."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import runs

_HERE = Path(__file__).parents[1]
_DEMO = ["-m", "poissontf", "demo"]
_WARM_COMMANDS = {
    "import pandas, numba": ["-c", "import pandas, numba"],
    "demo": _DEMO,
    "--help": ["-m", "poissontf", "--help"],
}


def _seconds(words: list[str], cache: str, source: Path = _HERE) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(source)}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-P", *words], env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def _cold_seconds(words: list[str], source: Path) -> float:
    with TemporaryDirectory() as cache:
        return _seconds(words, cache, source)


def main() -> None:
    parser = runs.arguments(__doc__)
    parser.add_argument("--release", type=Path, help="a checkout whose first demo to compare with")
    args = parser.parse_args()
    if args.release and not (args.release / "poissontf").is_dir():
        parser.error(f"{args.release} has no folder 'poissontf'")
    repeats = 1 if args.quick else 5
    sources = {"the first demo": _HERE}
    if args.release:
        sources["the release's first demo"] = args.release

    cold = [[_cold_seconds(_DEMO, source) for source in sources.values()] for _ in range(repeats)]
    with TemporaryDirectory() as cache:
        filling = _seconds(["-m", "poissontf", "compile"], cache)
        commands = _WARM_COMMANDS.values()
        warm = [[_seconds(words, cache) for words in commands] for _ in range(repeats)]
    first, later = np.median(cold, axis=0), np.median(warm, axis=0)

    print(f"{runs.machine()}. Medians of {repeats} alternating runs, but for `compile`.")
    runs.print_header("Command", "Seconds", "× the import")
    names = [*_WARM_COMMANDS, *sources, "compile"]
    for name, seconds in zip(names, [*later, *first, filling], strict=True):
        runs.print_row([name, f"{seconds:.3g}", f"{seconds / later[0]:.1f}"])
    if args.release:
        print(f"The first demo is {first[1] / first[0]:.2f} times as fast as the release's.")


if __name__ == "__main__":
    main()
