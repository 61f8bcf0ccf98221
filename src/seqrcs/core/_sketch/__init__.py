"""Summarise a matrix by random combinations.

`survey` is the first read, which finds the norms and applies a sketch. `embeddings` describe the
sketches, `operators` draw them and `kernels` apply them. A `row_sketch` guides blocks of pivots.
"""
