"""Benchmarks of `fit_tucker` and of the features."""
