"""Least-squares CP."""

from poissontf.solvers.cp.merging import solve
from poissontf.solvers.cp.methods import METHODS, Settings

__all__ = ["METHODS", "Settings", "solve"]
