"""Solvers: plain arrays in, plain arrays and a `FitInfo` out."""
