from .against_model import Scorer as Scorer
from .against_model import check_times as check_times
from .against_model import log_likelihood as log_likelihood
from .against_model import read_ignore as read_ignore
from .against_model import score as score
from .anomalies import find_anomalies as find_anomalies
from .ignoring import IgnoreRules as IgnoreRules
from .table import FIGURES as FIGURES
