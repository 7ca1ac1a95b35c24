"""Poisson tensor factorization of sparse counts.

Names are imported on first use, so that importing the package loads neither pandas nor numba.
"""

import importlib
import typing

__all__ = [
    "CPModel",
    "ConvergenceWarning",
    "DataWarning",
    "DivergenceWarning",
    "FitInfo",
    "InvalidDataError",
    "Mixture",
    "PatternWarning",
    "PoissonModel",
    "RankChoice",
    "SparseTensor",
    "TuckerModel",
    "datasets",
    "diagnostics",
    "diagonal",
    "find_anomalies",
    "fit",
    "fit_cp",
    "fit_tucker",
    "from_events",
    "gaussian_mixture",
    "load",
    "losses",
    "match_score",
    "merge_cp",
    "read",
    "select_rank",
    "write",
]

_HOMES = {
    "CPModel": "poissontf.models.cp",
    "ConvergenceWarning": "poissontf.options",
    "DataWarning": "sparse_io",
    "DivergenceWarning": "poissontf.divergence",
    "FitInfo": "poissontf.solvers.common.info",
    "InvalidDataError": "sparse_io",
    "Mixture": "poissontf.mixtures",
    "PatternWarning": "poissontf.models.updating",
    "PoissonModel": "poissontf.models.poisson",
    "RankChoice": "poissontf.ranks",
    "SparseTensor": "sparse_io",
    "TuckerModel": "poissontf.models.tucker",
    "diagonal": "poissontf.models.unobserved",
    "find_anomalies": "poissontf.anomalies",
    "fit": "poissontf.fitting",
    "fit_cp": "poissontf.fitting_cp",
    "fit_tucker": "poissontf.fitting_tucker",
    "from_events": "sparse_io",
    "gaussian_mixture": "poissontf.mixtures",
    "load": "poissontf.models.loading",
    "match_score": "poissontf.models.comparing",
    "merge_cp": "poissontf.merging",
    "read": "sparse_io",
    "select_rank": "poissontf.ranks",
    "write": "sparse_io",
}

if typing.TYPE_CHECKING:
    from poissontf import datasets, diagnostics, losses
    from poissontf.anomalies import find_anomalies
    from poissontf.divergence import DivergenceWarning
    from poissontf.fitting import fit
    from poissontf.fitting_cp import fit_cp
    from poissontf.fitting_tucker import fit_tucker
    from poissontf.merging import merge_cp
    from poissontf.mixtures import Mixture, gaussian_mixture
    from poissontf.models.comparing import match_score
    from poissontf.models.cp import CPModel
    from poissontf.models.loading import load
    from poissontf.models.poisson import PoissonModel
    from poissontf.models.tucker import TuckerModel
    from poissontf.models.unobserved import diagonal
    from poissontf.models.updating import PatternWarning
    from poissontf.options import ConvergenceWarning
    from poissontf.ranks import RankChoice, select_rank
    from poissontf.solvers.common.info import FitInfo
    from sparse_io import DataWarning, InvalidDataError, SparseTensor, from_events, read, write

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            value = getattr(importlib.import_module(_HOMES[name]), name)
        elif name in ("datasets", "diagnostics", "features", "losses"):
            value = importlib.import_module(f"poissontf.{name}")
        elif name == "__version__":
            value = importlib.import_module("importlib.metadata").version("poissontf")
        else:
            raise AttributeError(f"module 'poissontf' has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
