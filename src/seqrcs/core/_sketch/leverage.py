"""Leverage scores of columns."""

import math

import numpy as np

from ..._inputs.arguments import check_rng
from ..._inputs.arrays import as_source
from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import Array, Block, Matrix, Seed, one_threaded_level, require_memory
from ..._runtime.blocks import chunk_width, multiply, ranges, real_dtype, squared_norms
from ..._runtime.powers import rescale
from .._reduce.row_factor import row_factor
from .._reduce.whitening import singular_pairs, whitening_of
from .operators import HashedOperator, draw_seed
from .survey import survey

_JL_ROWS = 64  # a score then has a relative standard deviation of sqrt(2 / 64)


@one_threaded_level()
def leverage_scores(A: Matrix, *, approximate: bool = False, rng: Seed = None) -> Array:
    """Return the leverage score of each column of A.

    The score of column j is the squared norm of column j of an orthonormal basis of A's row
    space. The scores lie in [0, 1] and sum to the numerical rank.

    Parameters
    ----------
    A : (d, n) matrix as for `select_columns`
    approximate : bool
        Estimate the scores from a sketch, in O(d n) operations for large d and typically to
        within 20% (Drineas, Magdon-Ismail, Mahoney and Woodruff, JMLR 13, 2012).
    rng : int or numpy.random.Generator, optional
        Seeds the estimate.
    """
    return column_leverage(as_source(A), check_rng(rng), approximate)


def column_leverage(source: ColumnSource, rng: np.random.Generator, approximate: bool) -> Array:
    """Compute `leverage_scores` of a source."""
    d, n = source.shape
    require_memory("the leverage scores", (n,), np.float64, "use an oblivious embedding")
    if source.out_of_core and source.has_rows and d > 2 * n > 0:  # a tall matrix stays where it is
        V, _, rank = singular_pairs(row_factor(source.transposed()).root)
        return np.minimum(squared_norms(V[:, :rank].T), 1)
    size = max(16 * d, 512)
    approximate = approximate and n > size and d > 0
    if approximate:
        surveyed = survey(source, HashedOperator(size, n, draw_seed(rng), sparsity=4))
        assert surveyed.sketch is not None
        source, rows = surveyed.source, row_factor(DenseSource(surveyed.sketch))
        whitening = rescale(whitening_of(rows.root), rows.exponent)
    else:
        rows = row_factor(source)
        source, whitening = rows.rows, whitening_of(rows.root)
    rank = len(whitening)
    if rank == 0:
        return np.zeros(n, real_dtype(source.dtype))
    if approximate and rank > _JL_ROWS:
        mixing = np.linalg.qr(rng.standard_normal((rank, _JL_ROWS)))[0].T * math.sqrt(
            rank / _JL_ROWS
        )
        whitening = mixing.astype(source.dtype) @ whitening

    def scores_of(_: int, block: Block) -> Array:
        parts = ranges(block.shape[1], chunk_width(len(whitening)))
        return np.concatenate([squared_norms(multiply(whitening, block[:, p])) for p in parts])

    scores = np.concatenate(source.collect("leverage scores", scores_of))
    if approximate:
        scores *= rank / scores.sum()
    return np.minimum(scores, 1)
