"""Choose columns by the Frobenius error that they leave.

`greedy` takes one pass of pivots by error, which is the proposer where norms tie. `search` serves
the "error" objective, by the additions and `exchanges` that the `kernels` price.
"""
