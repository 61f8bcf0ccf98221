"""Summarise a matrix without randomness.

`scaling` brings it into a safe range, and `moments` finds means and spreads. `row_factor` makes a
small factor from its `gram` matrix, and refines that with a `preconditioner` or by `householder`'s
method. `whitening` turns the factor into an orthonormal basis.
"""
