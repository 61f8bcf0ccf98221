"""Add and swap columns by volume.

`exact` is the one loop of exact pivots, and `streamed` feeds it a large matrix a few columns at a
time. `projection` adds blocks of pivots, chosen among `contenders`, and `reflection` factors a copy
in `panels`. `growth` keeps noise out of any of these. `swaps` raises the volume, and `repair`
alternates both with scans.
"""
