"""Threads, BLAS, compilation, memory and arithmetic on blocks. Nothing here knows an algorithm."""
