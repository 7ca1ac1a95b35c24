from .memberships import membership as membership
from .memberships import similar as similar
from .names import find_component as find_component
from .names import with_names as with_names
from .profiles import PROFILE_COLUMNS as PROFILE_COLUMNS
from .profiles import profile as profile
from .years import are_years as are_years
