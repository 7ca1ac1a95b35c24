"""Least-squares CP."""
