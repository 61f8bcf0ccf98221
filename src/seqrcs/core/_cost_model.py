"""Which route pays, and how large a sketch.

The figures are in `_runtime/tuning.py`. The `around` section of `benchmarks/selection.py` times the
routes on either side of their boundaries.

The choice depends on the shape and k, never on a clock or the thread count, so that one seed gives
one selection. Where the data lives matters only if a route would not fit in memory.
"""

import math

from .._runtime import tuning
from .._runtime.noise import PIECE


def sketch_size(n: int, k: int, sparsity: int = 1) -> int:
    """Minimise the cost of size + p columns, where p is about n k sparsity / size."""
    k = max(k, 1)
    return max(min(round(math.sqrt(tuning().candidate_cost * n * k * sparsity)), n), k, sparsity)


def long_column_count(n: int, k: int) -> int:
    """Return how many of the longest columns join the candidates.

    They are the columns that pivoted QR favours, and they bound the scores of all the others.
    """
    size = sketch_size(n, k)
    cheap = min(n // 100, tuning().long_columns)  # beside the scan, and beside the sketch's memory
    return max(min(size // 2, n // 16), min(2 * size, cheap), 1)


def default_sketch_size(d: int, n: int, k: int, is_sparse: bool) -> int | None:
    """Return the sketch's size, or None unless sketch and candidates are much smaller than A."""
    if not k or is_small(d, n, k) or (d * n <= tuning().uncached_entries and copying_pays(d, n, k)):
        return None
    size = sketch_size(n, k)
    # Many pivots need many swaps among the candidates. Blocks of pivots on A need none, and no
    # scan either while they can keep the rows of R.
    has_many = tuning().few_pivots <= k <= d / 2
    is_narrower = n >= 4 * d and n >= (2 if has_many else 1) * tuning().columns_per_bucket * size
    return size if is_narrower and _fits(d, size, is_sparse) else None


def is_small(d: int, n: int, k: int) -> bool:
    """Tell whether to take one pivot at a time."""
    most, entries = tuning().small_work, tuning().small_entries
    if d >= tuning().tall_ratio * n:  # it competes with the Gram matrix
        most = min(most // tuning().gram_speed + d * n * n // 2, most)
    if k <= tuning().fewest_pivots and 8 * k <= min(d, n):  # then Q and R are small beside A
        entries *= 2
    return d * n <= entries and d * k * (n + 3 * k) <= most


def is_quick(d: int, n: int, k: int) -> bool:
    """Tell whether the pivots take so little time that the driver's own steps would show."""
    if not copying_pays(d, n, k):
        return is_small(d, n, k)
    is_tall = d >= tuning().tall_ratio * n
    return d * n * k <= tuning().small_work // (tuning().gram_speed // 2 if is_tall else 1)


def reduction_pays(d: int, n: int, k: int, is_streamed: bool) -> bool:
    """Tell whether to reduce A to an n x n factor, which takes d n**2 operations whatever k is."""
    # Swaps and pivots by error are slow on long columns, even where plain pivots would be quick.
    if d < tuning().tall_ratio * n or not n or (d <= PIECE and is_quick(d, n, k)):
        return False
    # Blocks of pivots hold dense columns, which can dwarf a matrix that is sparse or elsewhere.
    is_leaner = is_streamed and d * (4 * k + n // 32) > max(4 * n * n, tuning().uncached_entries)
    return k >= _least_rank_to_reduce(d, n) or (is_leaner and n <= tuning().largest_factor)


def reduction_pays_for_error(d: int, n: int, k: int) -> bool:
    """Tell whether to seek the least error on the factor, as a pivot then costs far more."""
    widest = 8 * tuning().candidates_per_pivot * k  # its pool would be read so many times
    is_tall = d >= (2 if target_width(d, n, k, n) == n else tuning().tall_ratio) * n
    return is_tall and n <= min(widest, tuning().largest_factor)


def _least_rank_to_reduce(d: int, n: int) -> float:
    # Blocks hold four columns a pivot, so where the factor would be small they must be fewer.
    is_long = d >= 4 * tuning().tall_ratio * n
    return (n - tuning().free_gram_columns) / ((4 if is_long else 1) * tuning().columns_per_pivot)


def copying_pays(d: int, n: int, k: int) -> bool:
    """Tell whether Householder's method on a copy beats projecting A on a growing Q."""
    if k * (2 if 2 * d * n > tuning().small_entries else 1) < tuning().few_pivots:
        return False
    if d * n <= tuning().uncached_entries:
        return tuning().panel_aspect * n <= d * d
    if d >= 2 * tuning().tall_ratio * n:
        return False
    return 3 * k >= min(d, n) if n <= 3 * d else 2 * k >= d and n <= 8 * d


def blocks_fit(n: int, is_sparse: bool) -> bool:
    """Tell whether a block's dense sketch of n columns is affordable."""
    return _fits(tuning().block_pivots, n, is_sparse)


def trial_rank(d: int, n: int, is_sparse: bool, is_streamed: bool) -> int:
    """Return how many pivots cost a small share of working on all of A, or 0 if that is too few."""
    # A copy that stays in cache costs little, and its pivots stop at the tolerance.
    rank = min(d, n) // 10 if d * n > tuning().uncached_entries else 0
    if d >= tuning().tall_ratio * n:
        # A dense Gram matrix is quicker than a copy.
        rank = n // (10 if is_sparse else 4 * tuning().columns_per_pivot)
        if is_streamed:  # the trial's dense columns must not outgrow the factor
            rank = min(rank, (4 * n * n // max(d, 1) - n // 32) // 4)
    return rank if rank >= tuning().least_trial_rank else 0


def pool_size(d: int, n: int, k: int) -> int:
    """Return how many columns compete in a greedy pass by error, which reads them at each step."""
    entries, per_pivot = tuning().pool_entries, tuning().candidates_per_pivot
    if d * n <= entries:
        return n
    # Beyond 32 times those entries, memory matters more than a wide choice.
    wanted = min(per_pivot * k, max(32 * entries // d, 4 * k))
    return min(max(wanted, min(entries // d, n // 64)), n)


def error_sketch_size(d: int, n: int, k: int, is_sparse: bool) -> int | None:
    """Return the size of a sketch that resolves A A^H to a few per cent, or None to use A."""
    size = max(sketch_size(n, k), min(2048, max(n // 8, 16 * k)))
    is_wide = n > max(2 * size, 2 * tuning().candidates_per_pivot * k)
    return (
        size if is_wide and d * n > tuning().dense_entries and _fits(d, size, is_sparse) else None
    )


def target_width(d: int, n: int, k: int, width: int) -> int:
    """Return how many columns stand for a target in the search among d x n candidates."""
    few = max(tuning().exact_target * k, 4 * tuning().target_columns)
    is_affordable = width <= few or d * n * width <= 3 * tuning().small_work
    return width if is_affordable else 3 * k + tuning().target_columns // 2


def _fits(d: int, size: int, is_sparse: bool) -> bool:
    return not is_sparse or d * size <= tuning().sparse_sketch_entries
