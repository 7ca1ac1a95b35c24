from .entries import filled_lines as filled_lines
from .entries import whole_numbers as whole_numbers
from .frostt import ADD_HEADER as ADD_HEADER
from .toolbox import write_ktensor as write_ktensor
