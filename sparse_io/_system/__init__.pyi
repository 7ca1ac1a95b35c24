from . import locking as locking
from .atomic import atomic_write as atomic_write
from .atomic import check_writable as check_writable
from .cgroups import core_limit as core_limit
from .cgroups import memory_limit as memory_limit
from .paths import expanded as expanded
from .paths import is_stream as is_stream
from .paths import real as real
