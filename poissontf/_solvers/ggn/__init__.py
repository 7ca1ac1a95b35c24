"""CP under any entry-wise loss, by generalized Gauss-Newton."""

from poissontf._solvers.ggn.methods import METHODS, Task, solve

__all__ = ["METHODS", "Task", "solve"]
