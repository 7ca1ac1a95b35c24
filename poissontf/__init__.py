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
    "from_pyttb",
    "from_tensorly",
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
    "CPModel": "poissontf._models.cp",
    "ConvergenceWarning": "poissontf._calls.options",
    "DataWarning": "sparse_io",
    "DivergenceWarning": "poissontf._calls.divergence",
    "FitInfo": "poissontf._solvers.common.info",
    "InvalidDataError": "sparse_io",
    "Mixture": "poissontf._api.mixtures",
    "PatternWarning": "poissontf._models.updating",
    "PoissonModel": "poissontf._models.poisson",
    "RankChoice": "poissontf._api.ranks",
    "SparseTensor": "sparse_io",
    "TuckerModel": "poissontf._models.tucker",
    "diagonal": "poissontf._models.unobserved",
    "find_anomalies": "poissontf._api.anomalies",
    "fit": "poissontf._api.poisson",
    "fit_cp": "poissontf._api.cp",
    "fit_tucker": "poissontf._api.tucker",
    "from_events": "sparse_io",
    "from_pyttb": "poissontf._models.exchange",
    "from_tensorly": "poissontf._models.exchange",
    "gaussian_mixture": "poissontf._api.mixtures",
    "load": "poissontf._models.loading",
    "match_score": "poissontf._models.comparing",
    "merge_cp": "poissontf._api.merging",
    "read": "sparse_io",
    "select_rank": "poissontf._api.ranks",
    "write": "sparse_io",
}

if typing.TYPE_CHECKING:
    from poissontf import datasets, diagnostics, losses
    from poissontf import features as features
    from poissontf._api.anomalies import find_anomalies
    from poissontf._api.cp import fit_cp
    from poissontf._api.merging import merge_cp
    from poissontf._api.mixtures import Mixture, gaussian_mixture
    from poissontf._api.poisson import fit
    from poissontf._api.ranks import RankChoice, select_rank
    from poissontf._api.tucker import fit_tucker
    from poissontf._calls.divergence import DivergenceWarning
    from poissontf._calls.options import ConvergenceWarning
    from poissontf._models.comparing import match_score
    from poissontf._models.cp import CPModel
    from poissontf._models.exchange import from_pyttb, from_tensorly
    from poissontf._models.loading import load
    from poissontf._models.poisson import PoissonModel
    from poissontf._models.tucker import TuckerModel
    from poissontf._models.unobserved import diagonal
    from poissontf._models.updating import PatternWarning
    from poissontf._solvers.common import FitInfo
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
