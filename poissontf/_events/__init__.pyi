from .counting import NewEvents as NewEvents
from .counting import count_new_events as count_new_events
from .counting import since_fitted_start as since_fitted_start
from .source import OpenLogs as OpenLogs
from .source import longest_silence as longest_silence
