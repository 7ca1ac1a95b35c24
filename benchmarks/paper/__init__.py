"""The experiments of Hansen, Plantenga and Kolda, repeated with our solvers.

The paper is "Newton-based optimization for Kullback-Leibler nonnegative tensor factorizations"
(2015). Tables, figures and equations are cited by its numbers. `docs/paper.md` has the method.
"""
