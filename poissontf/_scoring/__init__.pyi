from .against_model import check_times as check_times
from .against_model import has_seen as has_seen
from .against_model import log_likelihood as log_likelihood
from .against_model import score as score
from .against_model import score_counted as score_counted
from .anomalies import find_anomalies as find_anomalies
from .table import FIGURES as FIGURES
