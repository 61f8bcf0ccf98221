"""Summarise a matrix in something small.

`survey` is the first read, which finds the norms and applies a sketch. `embeddings` describe the
sketches and `operators` draw them. A `row_sketch` guides blocks of pivots. From a `gram` matrix,
`row_space` makes a square factor of a wide A, and `reduction` one of a tall A.
"""
