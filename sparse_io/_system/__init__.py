"""Paths, safe writing, and the machine's limits."""
