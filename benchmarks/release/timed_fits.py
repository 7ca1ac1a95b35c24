"""A script that times the fits of whichever poissontf is on its path: JOB.pickle RESULTS.pickle"""

from __future__ import annotations

import pickle
import sys
import time
from pathlib import Path

import poissontf as ptf


def main(job: Path, results: Path) -> None:
    arrays, rank, seeds, options = pickle.loads(job.read_bytes())
    X = ptf.SparseTensor(*arrays)
    ptf.fit(ptf.datasets.planted((5, 5, 5), 2, 500)[0], 2)  # Loads the compiled code.
    fits = []
    for seed in seeds:
        began = time.perf_counter()
        weights, factors = ptf.fit(X, rank, seed=seed, progress=False, **options)
        fits.append((time.perf_counter() - began, (weights, list(factors))))
    results.write_bytes(pickle.dumps(fits))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
