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


def default_sketch_size(d: int, n: int, k: int, is_sparse: bool) -> int | None:
    """Return the sketch's size, or None unless sketch and candidates are much smaller than A."""
    size = sketch_size(n, k)
    is_large = n * k >= _BREAK_EVEN_WORK or (k > 0 and d * n >= _LARGE_ENTRIES)
    return (
        size if is_large and n >= 4 * d and n >= 12 * size and _fits(d, size, is_sparse) else None
    )


def stand_in_size(d: int, n: int, k: int, is_sparse: bool) -> int | None:
    """Return the size of a sketch that resolves A A^H to a few per cent, or None to use A."""
    size = max(sketch_size(n, k), min(2048, max(n // 8, 16 * k)))
    return size if n > max(2 * size, 80 * k) and _fits(d, size, is_sparse) else None


def _fits(d: int, size: int, is_sparse: bool) -> bool:
    return not is_sparse or d * size <= _LARGEST_SKETCH_OF_SPARSE
