"""Prove a selection, whoever proposed it.

`basis` factors the chosen columns, and `rules` says what they must satisfy. `scan` reads A once,
takes the `scores` of all other columns, and keeps a `shortlist` of those that break the rules.
"""
