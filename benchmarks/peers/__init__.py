"""Poisson CP against SparTen, ALTO and pyttb, and for matrices scikit-learn and poismf."""
