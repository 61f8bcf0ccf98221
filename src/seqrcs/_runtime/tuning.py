"""The figures that trade time for memory or for quality. No guarantee depends on any of them.

Tests replace the whole object, so that small input takes the paths of large input. The account of
rounding errors, on which the guarantees do depend, is in `noise.py`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """A name that ends in `_entries` is a size of matrix, and one in `_work` counts products."""

    # Reading.
    copy_entries: int = 2**20  # in a block that has to be converted or read into a buffer
    slab_entries: int = 2**21  # in one read of a store, unless its chunks call for more
    buffer_bytes: int = 2**29  # for the slabs of all threads together
    widest_sparse_block: int = 2**16  # columns in one read of a sparse file
    sparse_bins: int = 2**12  # the places at which a regrouped sparse file can be cut

    # Threads and kernels.
    serial_entries: int = 2**19  # below this, waking a thread costs more than it saves
    serial_work: int = 2**23  # the same, for work on columns that one core has in its cache
    unlimited_work: int = 2**17  # below this, holding BLAS to one thread costs more than it saves
    narrow_entries: int = 2**15  # a smaller block does not repay loading the kernel for few rows
    narrow_rows: int = 20  # with more rows than this, BLAS beats that kernel
    narrow_gram: int = 32  # the largest Gram matrix that a general product forms sooner
    threaded_qr_work: int = 2**25  # from here on, panels and threads beat one call of LAPACK
    cholesky_qr_entries: int = 2**14  # from here on a Gram matrix gives a rough R sooner

    # The choice of a route. `benchmarks/fit_cost_model.py` measures the first.
    candidate_cost: float = 0.5  # the time for a candidate, over that for a column of the sketch
    uncached_entries: float = 2**22  # beyond this a sketch saves enough passes, and a copy is dear
    sparse_sketch_entries: int = 2**23  # the largest dense sketch of a sparse matrix
    columns_per_bucket: int = 12  # with fewer, the sketch and the candidates are much of A
    long_columns: int = 2**13  # so many of the longest may join the candidates of a small sketch
    small_entries: int = 2**21  # one pivot at a time is quickest while A stays in cache,
    small_work: int = 10**8  # and up to so many products
    fewest_pivots: int = 4  # so few beat a sketch even at twice those entries
    gram_speed: int = 12  # tall input, which has a Gram matrix, gets this much less work
    few_pivots: int = 40  # fewer do not repay a copy of A; half as many do if it is large
    panel_aspect: int = 16  # panels are slow unless d**2 is this many times n
    tall_ratio: int = 6  # with fewer rows a column, factoring A costs less than reducing it first
    free_gram_columns: int = 64  # their Gram matrix costs no more than any other route's passes
    columns_per_pivot: int = 6  # from here on, blocks of pivots beat the Gram matrix
    largest_factor: int = 4096  # a wider Gram matrix takes too long for the memory that it saves
    least_trial_rank: float = 32  # a shorter trial of a tolerance seldom meets it
    load_entries: int = 2**22  # an out-of-core matrix this small is read just once

    # Pivots.
    block_pivots: int = 32  # wider blocks suit BLAS, and narrower ones choose better
    panel_pivots: int = 8  # in the narrowest panel of reflectors
    pivot_share: float = 0.4  # there a pivot's square is at least this share of the largest
    kept_entries: int = 2**22  # so much of R is kept to spare the scan, or half as much as A
    tightening: float = 0.1  # swaps aim at this share of f - 1, so that one more scan suffices

    # Scans.
    probed_rank: float = 256  # from here on, probing R^-1 is cheaper than forming it
    single_screen_entries: float = 2**19  # from here on, scores are screened in single precision
    norm_screen_entries: float = 2**24  # from here on, norms may bound the scores of short columns

    # The error objective, and tied norms.
    candidates_per_pivot: int = 40  # in a random pool, which then holds the typical columns
    pool_entries: int = 2**20  # the columns of a smaller matrix are all candidates
    dense_entries: int = 2**22  # up to here all columns compete, in a dense copy
    greedy_pivots: int = 128  # the most that are taken by error where norms tie, one at a time
    target_columns: int = 64  # the most in the sketch that guides that pass
    exact_target: int = 12  # columns for each pivot, beyond which a large target is compressed
    worthwhile_gain: float = 0.01  # of the squared error; an exchange must gain a k-th of it
    largest_svd: int = 2048  # beyond this in both dimensions, an error curve iterates instead

    # Designs.
    proposed_columns: int = 4096  # by one pass, for growth and for exchanges
    design_tries: int = 40  # runs of exchanges without a gain, if the bound leaves all open

    # Applications.
    kept_basis_entries: int = 2**22  # a DEIM basis up to this size is copied into the result
    mass_panel_entries: int = 2**24  # of the fields that a mass matrix multiplies at a time
    sensor_cells: int = 2048  # a sample of so many represents a larger grid
    sensor_modes: int = 256  # a longer record is compressed to so many, or to two for each sensor
    sensor_sweeps: int = 3  # of exchanges; most of the gain is in the first

    # Pivoted Cholesky.
    kernel_sample: int = 256  # points that compete in one round, or twice as many if R is large
    kernel_sample_per_pivot: int = 4  # with fewer, pivots by error would fit the sample
    kernel_trace_share: float = 0.9  # once a round gains so much, its sample is no longer typical
    kernel_pivot_shares: tuple[float, float] = 0.8, 0.25  # of the largest residual; late and early
    kernel_run: int = 4096  # the most points in a block that is asked for; more for few pivots

    # Bounds on loops. Ordinary input needs a few steps of each; rounding errors could need any.
    most_scans: int = 100  # in one repair
    most_swap_rounds: int = 32  # of growth and swaps between two scans
    most_noise_rounds: int = 8  # of pivoting, each without the noise that the last one met
    most_refinements: int = 3  # of a row factor, each of which gains seven digits
    most_inflation_rounds: int = 64  # each without the columns that a tolerance last dropped
    most_exchanges: int = 4  # by error, for each column
    most_design_passes: int = 20
    most_design_runs: int = 400  # of exchanges, in one pool


_current = Tuning()


def tuning() -> Tuning:
    """Return the figures in force."""
    return _current


@contextmanager
def tuned(other: Tuning) -> Iterator[None]:
    """Put other figures in force for a while, in all threads of this process."""
    global _current
    before, _current = _current, other
    try:
        yield
    finally:
        _current = before
