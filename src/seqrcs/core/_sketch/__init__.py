"""Summarise a matrix in something small.

`survey` is the first read, which finds the norms and applies a sketch. `embeddings` describe the
sketches and `operators` draw them. `row_space` reduces A to a square factor.
"""
