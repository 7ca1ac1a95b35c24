"""Least-squares CP."""

from poissontf._solvers.cp.merging import solve
from poissontf._solvers.cp.methods import METHODS, Settings

__all__ = ["METHODS", "Settings", "solve"]
