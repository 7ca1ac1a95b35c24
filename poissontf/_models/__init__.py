"""The classes that users get: their fields, and methods that call the other packages."""

from poissontf._models.base import ComponentModel, Model, state_of
from poissontf._models.comparing import match_score
from poissontf._models.cp import CPModel
from poissontf._models.loading import from_pyttb, from_tensorly, load, model_of
from poissontf._models.poisson import PoissonModel
from poissontf._models.rank_choice import RankChoice
from poissontf._models.tucker import TuckerModel

__all__ = [
    "CPModel",
    "ComponentModel",
    "Model",
    "PoissonModel",
    "RankChoice",
    "TuckerModel",
    "from_pyttb",
    "from_tensorly",
    "load",
    "match_score",
    "model_of",
    "state_of",
]
