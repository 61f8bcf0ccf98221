"""Prove a selection, whoever proposed it.

A `basis` is the chosen columns with their `factors`, and `rules` says what they must satisfy.
`scan` takes the `scores` of all other columns, from one read of A or from rows of R that are
`known`, and keeps a `shortlist` of those that break the rules.
"""
