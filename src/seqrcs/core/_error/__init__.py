"""Choose columns by the Frobenius error that they leave.

`greedy` takes one pass of pivots by error, which is the proposer where norms tie. `search` improves
a selection by rounds of `exchanges`, for the "error" objective.
"""
