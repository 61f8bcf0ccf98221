"""Which route pays, and how large a sketch.

`benchmarks/fit_cost_model.py` measures the sketch's constants, and the `around` section of
`benchmarks/selection.py` times the routes on either side of their boundaries.

The choice depends on the shape and k, never on a clock or the thread count, so that one seed gives
one selection. Where the data lives matters only if a route would not fit in memory.
"""

import math

from .._runtime.noise import PIECE

# The time that one candidate costs (gather, pivot, scan), over that of one column of the sketch
# (clear, merge, pivot, scan).
_CANDIDATE_COST = 0.5

# Sketching has a fixed cost, which it repays from about this many columns times pivots.
_BREAK_EVEN_WORK = 2**18

# From this many entries on, A has left the cache, and the passes that a sketch saves repay it.
_LARGE_ENTRIES = 2**22

# Beyond this many entries in a dense sketch, a sparse matrix is better pivoted on directly.
_LARGEST_SKETCH_OF_SPARSE = 2**23

# One pivot at a time is quickest while A stays in cache, and up to so many multiplications.
_SMALL_ENTRIES = 2**20
_SMALL_WORK = 2**24

# Fewer pivots than this do not repay a copy of A, or of much of it.
_FEW_PIVOTS = 64

# With fewer rows a column, factoring A costs less than reducing it and then selecting.
_TALL = 6

# The Gram matrix of this many columns costs no more than the fewest passes of any other route.
_FREE_COLUMNS = 64

# Blocks of pivots beat the Gram matrix from 6 columns a pivot on. They hold several columns a pivot
# though, so where the reduction would need little memory they must be fewer.
_COLUMNS_PER_PIVOT = 6
_COLUMNS_PER_PIVOT_OF_LONG = 24

# The search for the least error holds 40 candidates a pivot, and reads them many times for each.
_COLUMNS_PER_PIVOT_FOR_ERROR = 320

# Beyond this width, factoring the Gram matrix takes too long to be worth the memory it saves.
_LARGEST_FACTOR = 4096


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
    # Many pivots need many swaps among the candidates. Blocks of pivots on A need none, and no
    # scan either while they can keep the rows of R.
    is_narrower = n >= 4 * d and n >= (24 if _FEW_PIVOTS <= k <= d / 2 else 12) * size
    return size if is_large and is_narrower and _fits(d, size, is_sparse) else None


def is_small(d: int, n: int, k: int) -> bool:
    """Tell whether to take one pivot at a time, in the compiled loop."""
    return d <= PIECE and d * n <= _SMALL_ENTRIES and d * k * (n + 3 * k) <= _SMALL_WORK


def reduction_pays(d: int, n: int, k: int, is_streamed: bool) -> bool:
    """Tell whether to reduce A to an n x n factor, which takes d n**2 operations whatever k is."""
    if d < _TALL * n or not n or is_small(d, n, k):
        return False
    # Blocks of pivots hold dense columns, which can dwarf a matrix that is sparse or elsewhere.
    is_leaner = is_streamed and d * (4 * k + n // 32) > max(4 * n * n, _LARGE_ENTRIES)
    return k >= _least_rank_to_reduce(d, n) or (is_leaner and n <= _LARGEST_FACTOR)


def reduction_pays_for_error(d: int, n: int, k: int) -> bool:
    """Tell whether to seek the least error on the factor, as a pivot then costs far more."""
    return reduction_pays(d, n, n, False) and n <= min(
        _COLUMNS_PER_PIVOT_FOR_ERROR * k, _LARGEST_FACTOR
    )


def _least_rank_to_reduce(d: int, n: int) -> float:
    is_long = d >= 4 * _TALL * n
    return (n - _FREE_COLUMNS) / (_COLUMNS_PER_PIVOT_OF_LONG if is_long else _COLUMNS_PER_PIVOT)


def copying_pays(d: int, n: int, k: int) -> bool:
    """Tell whether Householder's method on a copy beats projecting A on a growing Q."""
    if k < _FEW_PIVOTS or d >= 2 * _TALL * n:
        return False
    return 3 * k >= min(d, n) if n <= 3 * d else 2 * k >= d and n <= 8 * d


def blocks_fit(n: int, is_sparse: bool) -> bool:
    """Tell whether a block's dense sketch of n columns is affordable."""
    return _fits(32, n, is_sparse)


def trial_rank(d: int, n: int) -> int:
    """Return how many pivots cost a small share of working on all of A, or 0 if that is too few."""
    rank = min(d, n) // (_COLUMNS_PER_PIVOT_OF_LONG if d >= _TALL * n else 10)
    return rank if rank >= 32 else 0


def stand_in_size(d: int, n: int, k: int, is_sparse: bool) -> int | None:
    """Return the size of a sketch that resolves A A^H to a few per cent, or None to use A."""
    size = max(sketch_size(n, k), min(2048, max(n // 8, 16 * k)))
    return size if n > max(2 * size, 80 * k) and _fits(d, size, is_sparse) else None


def _fits(d: int, size: int, is_sparse: bool) -> bool:
    return not is_sparse or d * size <= _LARGEST_SKETCH_OF_SPARSE
