from .loadings import find_loadings as find_loadings
from .loadings import list_labels as list_labels
from .loadings import transform as transform
from .updating import update as update
from .updating import with_events as with_events
