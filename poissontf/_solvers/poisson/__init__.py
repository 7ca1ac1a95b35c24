"""Poisson CP of a sparse tensor, by solving row subproblems."""

from poissontf._solvers.poisson.methods import METHODS, solve

__all__ = ["METHODS", "solve"]
