"""Whether to sketch, and how large. `benchmarks/fit_cost_model.py` measures the constants.

The choice depends on the shape and k alone, never on a clock, the thread count or where the data
lives, so that one seed gives one selection.
"""

import math

# The time that one candidate costs (gather, pivot, scan), over that of one column of the sketch
# (clear, merge, pivot, scan).
_CANDIDATE_COST = 0.5

# Sketching has a fixed cost, which it repays from about this many columns times pivots.
_BREAK_EVEN_WORK = 2**18

# From this many entries on, A has left the cache, and the passes that a sketch saves repay it.
_LARGE_ENTRIES = 2**22

# Beyond this many entries in a dense sketch, a sparse matrix is better pivoted on directly.
_LARGEST_SKETCH_OF_SPARSE = 2**23


def sketch_size(n: int, k: int, sparsity: int = 1) -> int:
    """Minimise the cost of size + p columns, where p is about n k sparsity / size."""
    k = max(k, 1)
    return max(min(round(math.sqrt(_CANDIDATE_COST * n * k * sparsity)), n), k, sparsity)


def leader_count(n: int, k: int) -> int:
    """Return how many of the longest columns join the candidates.

    They are the columns that pivoted QR favours, and they bound the scores of all the others.
    """
    return max(min(sketch_size(n, k) // 2, n // 16), 1)


def default_sketch_size(d: int, n: int, k: int, objective: str, is_sparse: bool) -> int | None:
    """Return the sketch's size, or None unless sketch and candidates are much smaller than A."""
    size = sketch_size(n, k)
    if objective == "error":
        # Here the sketch stands in for A A^H, whose terms it has to resolve to a few per cent.
        size = max(size, min(2048, max(n // 8, 16 * k)))
        pays = n > max(2 * size, 80 * k)
    else:
        is_large = n * k >= _BREAK_EVEN_WORK or (k > 0 and d * n >= _LARGE_ENTRIES)
        pays = is_large and n >= 4 * d and n >= 12 * size
    return size if pays and not (is_sparse and d * size > _LARGEST_SKETCH_OF_SPARSE) else None
