"""Solvers: plain arrays in, plain arrays and a `FitInfo` out.

To add a solver:

1. Write a function that returns a `Descent` (see `common.driver`). Its family's `methods` module
   says what the function is given. `sweep` updates the model, and `measure` gives its exact
   objective and KKT violation. Derive it from `Resumable` and name what changes in `_STATE`.
   Stopping, history, progress and checkpoints then come from the driver. Outside `poisson` it also
   has `point` and `misfit`, and reaches the data through `_kernels.tensors` or an `Objective`.
   Examples are `poisson.published`, `cp.alternating`, `ggn.multiplicative` and `tucker.orthogonal`.
2. Add a `Method` to the table in that `methods` module.
3. A new step for a Poisson row needs no `Descent`. Write a compiled `advance(row)` as in
   `poisson.pqnr`, and list it as a `RowStep`. It then runs on threads and on a cluster.
4. Add it to the methods at the top of `tests/solvers/poisson/test_methods.py`,
   `tests/fit/test_least_squares.py` or `tests/fit/test_tucker.py`, and to that family's test of
   checkpoints.
5. Describe it in the entry point's docstring and in the manual.
"""
