from .folds import FOLDS as FOLDS
from .folds import FoldModel as FoldModel
from .folds import ObservedCells as ObservedCells
from .folds import assign_folds as assign_folds
from .folds import fit_without_fold as fit_without_fold
from .matching import pair_components as pair_components
from .rank import choose_rank as choose_rank
from .trials import STABLE as STABLE
