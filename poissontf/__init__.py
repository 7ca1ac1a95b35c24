"""Poisson tensor factorization of sparse counts.

Names are imported on first use, so that importing the package loads neither pandas nor numba.
"""

import importlib
import typing

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "FitInfo",
    "InvalidDataError",
    "PoissonModel",
    "SparseTensor",
    "datasets",
    "fit",
    "from_events",
    "load",
    "match_score",
    "read",
    "write",
]

_HOMES = {
    "ConvergenceWarning": "poissontf.fitting",
    "DataWarning": "sparse_io",
    "FitInfo": "poissontf.solvers.common.info",
    "InvalidDataError": "sparse_io",
    "PoissonModel": "poissontf.models.poisson",
    "SparseTensor": "sparse_io",
    "fit": "poissontf.fitting",
    "from_events": "sparse_io",
    "load": "poissontf.models.poisson",
    "match_score": "poissontf.models.comparing",
    "read": "sparse_io",
    "write": "sparse_io",
}

if typing.TYPE_CHECKING:
    from poissontf import datasets
    from poissontf.fitting import ConvergenceWarning, fit
    from poissontf.models.comparing import match_score
    from poissontf.models.poisson import PoissonModel, load
    from poissontf.solvers.common.info import FitInfo
    from sparse_io import DataWarning, InvalidDataError, SparseTensor, from_events, read, write

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            value = getattr(importlib.import_module(_HOMES[name]), name)
        elif name == "datasets":
            value = importlib.import_module("poissontf.datasets")
        elif name == "__version__":
            value = importlib.import_module("importlib.metadata").version("poissontf")
        else:
            raise AttributeError(f"module 'poissontf' has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
