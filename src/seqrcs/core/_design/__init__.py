"""Choose more columns than the rank.

`growth` adds columns by any gain, from a pool that a few passes propose, and `barrier` is DEIM's
gain. `determinant` maximises the volume and bounds its maximum, by a `search` within each pool.
"""
