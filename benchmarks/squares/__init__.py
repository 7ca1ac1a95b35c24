"""Least-squares CP: against other programs, and the experiments of its sources."""
