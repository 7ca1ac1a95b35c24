from .frostt import may_be_frostt as may_be_frostt
from .toolbox import write_ktensor as write_ktensor
