from . import datasets as datasets
from . import diagnostics as diagnostics
from . import features as features
from . import losses as losses
from ._components import Bootstrap as Bootstrap
from ._data import diagonal as diagonal
from ._fit import Mixture as Mixture
from ._fit import fit as fit
from ._fit import fit_cp as fit_cp
from ._fit import fit_tucker as fit_tucker
from ._fit import gaussian_mixture as gaussian_mixture
from ._fit import merge_cp as merge_cp
from ._fit import select_rank as select_rank
from ._io import DataWarning as DataWarning
from ._io import InvalidDataError as InvalidDataError
from ._io import SparseTensor as SparseTensor
from ._io import from_events as from_events
from ._io import read as read
from ._io import write as write
from ._models import CPModel as CPModel
from ._models import PoissonModel as PoissonModel
from ._models import RankChoice as RankChoice
from ._models import TuckerModel as TuckerModel
from ._models import from_pyttb as from_pyttb
from ._models import from_tensorly as from_tensorly
from ._models import load as load
from ._models import match_score as match_score
from ._scoring import find_anomalies as find_anomalies
from ._solvers.common import FitInfo as FitInfo
from ._warnings import ConvergenceWarning as ConvergenceWarning
from ._warnings import DivergenceWarning as DivergenceWarning
from ._warnings import PatternWarning as PatternWarning

__all__: list[str]
__version__: str
