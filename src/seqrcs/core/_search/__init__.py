"""Find and improve selections.

`compiled` and `greedy` add exact pivots; `projection` and `reflection` add blocks of them, chosen
among `contenders`. `swaps` raises the volume, and `repair` alternates both with scans until the
rules hold. The `objectives` finish a route's proposal with these, or with `least_error`.
"""
