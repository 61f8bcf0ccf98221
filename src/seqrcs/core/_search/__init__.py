"""Find and improve selections.

`greedy` adds pivots, `swaps` raises the volume, and `repair` alternates both with scans until the
rules hold. The `objectives` finish a route's proposal with these, or with `least_error`.
"""
