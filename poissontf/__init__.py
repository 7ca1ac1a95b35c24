"""Poisson tensor factorization of sparse counts."""
