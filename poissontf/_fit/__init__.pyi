from .cp import fit_cp as fit_cp
from .in_advance import check_in_advance as check_in_advance
from .merging import merge_cp as merge_cp
from .mixtures import Mixture as Mixture
from .mixtures import gaussian_mixture as gaussian_mixture
from .poisson import fit as fit
from .ranks import select_rank as select_rank
from .tucker import fit_tucker as fit_tucker
