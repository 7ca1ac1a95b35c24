"""The experiments of Hansen, Plantenga and Kolda, repeated with our solvers.

The paper is "Newton-based optimization for Kullback-Leibler nonnegative tensor factorizations"
(2015). Tables, figures and equations are cited by its numbers. `docs/papers.md` has the findings.

A time is a mean over the seeds, without compiling. The mean objective at that moment follows in
brackets. `>` marks a lower bound: some run was stopped, with the sweep or step that passed its
limit. The paper's times are of MATLAB on its authors' machine, so compare orders and ratios.
`never` means that none of its runs arrived. Its means for `mu` leave out the runs that failed, and
ours do not. Zeros are entries that equal 0, with no threshold; those of `mu` come from underflow.
"""
