"""Compress the rows of a matrix, and choose columns on what is left."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._inputs.arguments import check_count
from ..._inputs.arrays import dense
from ..._inputs.readers.operators import MatrixFree
from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import Array, require_memory
from ..._runtime.blocks import adjoint, multiply, real_dtype
from ..._runtime.noise import PIECE
from ...core._internal import (
    OSNAP,
    Embedding,
    Objective,
    Outcome,
    Request,
    SparseOperator,
    choose,
    draw,
    householder_qr,
    is_tall,
    survey,
)

_FIRST_SIZE = 64  # rows of the first sketch when the rank is unknown
_SPARSITY = 4  # entries in a column of the default OSNAP, so that few rows of A merge
_OVERSAMPLING = 16  # the fewest rows beyond the rank
_ERROR_OVERSAMPLING = 64  # the same for the "error" objective, which compares whole residuals
_LEAST_ENTRIES = 2**18  # a smaller matrix is quicker to pivot than to sketch
_ERROR_LEAST_ENTRIES = 2**22  # up to here the error search on A is better, and affordable
_LEAST_COMPRESSION = 3  # of the rows, for a sketch to repay its passes
_ERROR_LEAST_COMPRESSION = 2  # the error search costs more for each row
_WIDE = 4  # from this ratio of columns to rows, the wide route's own sketch serves better
_POWER_GAIN = 1.25  # columns chosen without a power iteration leave this much more error
_SLOW_DECAY = 1.6  # about its square: if it raises the rank by more, the iteration pays
_FEW_COLUMNS = 2  # a saving below this repays no second sketch
_DISTORTION = 2  # a sound sketch changes the scores, which are ratios of distances, by less

Multipliable: TypeAlias = ColumnSource | MatrixFree


@dataclass(frozen=True)
class RangeSketch:
    """The caller's choices; None leaves one to the library."""

    embedding: Embedding | None
    oversampling: int | None
    power_iterations: int
    objective: Objective

    def __post_init__(self) -> None:
        check_count("power_iterations", self.power_iterations)
        if self.oversampling is not None:
            check_count("oversampling", self.oversampling)

    def size_for(self, k: int) -> int:
        """Return the rows that a sketch needs for k columns to be chosen on it.

        After k pivots, a residual is known from the remaining rows alone. The default leaves
        enough of them to rank the last pivots about as well as A would.
        """
        default = max(k // 2, _OVERSAMPLING)
        if self.objective.seeks_error:
            default = max(2 * k, _ERROR_OVERSAMPLING)
        return max(k + (default if self.oversampling is None else self.oversampling), 1)

    def first_size(self, request: Request) -> int:
        """Return the size to start from, which a named embedding may fix."""
        if self.embedding is not None and self.embedding.size is not None:
            if request.k is not None and self.embedding.size < request.k:
                raise ValueError(
                    f"the sketch has size={self.embedding.size}, below k={request.k}; "
                    "enlarge it or leave its size out"
                )
            return self.embedding.size
        if request.k is None:
            return self.size_for(_FIRST_SIZE)
        return self.size_for(min(request.k, _FIRST_SIZE) if request.rtol else request.k)

    def pays(self, A: ColumnSource, request: Request) -> bool:
        """Tell whether to sketch. A wide or a tall matrix is better served by its own route."""
        (d, n), size = A.shape, self.first_size(request)
        if min(d, n) == 0:
            return False
        if self.embedding is not None or self.power_iterations or self.oversampling is not None:
            return size < d
        if is_tall(A, request) or n >= _WIDE * d:
            return False
        if self.objective.seeks_error:
            return d >= _ERROR_LEAST_COMPRESSION * size and d * n >= _ERROR_LEAST_ENTRIES
        return d >= _LEAST_COMPRESSION * size and d * n >= _LEAST_ENTRIES

    def apply(self, A: Multipliable, size: int, rng: np.random.Generator) -> Array:
        """Return a size x n matrix whose columns have about the geometry of A's."""
        d, n = A.shape
        require_memory("the range sketch", (size, n), A.dtype, "leave the sketch to the library")
        embedding = replace(self.embedding or OSNAP(sparsity=min(_SPARSITY, size)), size=size)
        transposed = A.transposed() if isinstance(A, DenseSource) else None  # it costs nothing
        is_oblivious = getattr(embedding, "leverage", ()) is not None
        if transposed is None and not is_oblivious:
            raise ValueError("a LESS range sketch of this input needs the rows' leverage scores")
        shape_only = DenseSource(np.broadcast_to(A.dtype.type(0), (n, d)))
        operator = draw(embedding, transposed or shape_only, size, rng)
        if transposed is not None and isinstance(operator, SparseOperator):
            Y = np.asarray(survey(transposed, operator).sketch).T
        else:
            Y = _projected(A, dense(operator.entries(0, d)).astype(real_dtype(A.dtype)))
        # Comparing errors needs an orthogonal projection of A, which one iteration makes of Y.
        for _ in range(max(self.power_iterations, self.objective.seeks_error)):
            # Orthonormalised at each half step, or the small singular values would be lost.
            rows = householder_qr(adjoint(Y[:n]))[0]
            Y = _projected(A, adjoint(householder_qr(A.times(rows))[0]))
        return Y

    def for_rank(self, k: int) -> "RangeSketch":
        """Give up a named size that is too small for a rank which the caller did not set."""
        if self.embedding is None or (self.embedding.size or k) >= k:
            return self
        return replace(self, embedding=replace(self.embedding, size=None))

    def needs_power_iteration(self, errors: Array, rtol: float) -> bool:
        """Tell from the errors by rank whether a power iteration would save many columns."""
        needed, with_better = (1 + np.count_nonzero(errors > t * rtol) for t in (1, _POWER_GAIN))
        has_one = self.power_iterations or self.objective.seeks_error
        return not has_one and bool(needed >= _SLOW_DECAY * with_better + _FEW_COLUMNS)

    def choose(self, A: Multipliable, request: Request, rng: np.random.Generator) -> Outcome | None:
        """Choose columns on a sketch with room for them; return None if that is as tall as A."""
        size = self.first_size(request)
        is_fixed = self.embedding is not None and self.embedding.size is not None
        while size < A.shape[0]:  # the sizes double, so they add up to less than twice A's height
            Y = DenseSource(self.apply(A, size, rng))
            k = None if request.k is None else min(request.k, *Y.shape)
            terms = min(_SPARSITY * A.shape[0] / size, PIECE)
            outcome = choose(Y, replace(request, k=k, terms=terms), rng).on_input()
            rank = outcome.basis.rank
            # A sketch that the pivots use up shows no residual, however large A's is.
            if is_fixed or size >= max(self.size_for(rank), rank + (rank != request.k)):
                return outcome
            size *= 2
        return None


def poor_score(request: Request) -> float:
    """Return the score on A above which a range sketch has failed."""
    return _DISTORTION * max(request.objective.f, _DISTORTION)


def _projected(A: Multipliable, left: Array) -> Array:
    if isinstance(A, ColumnSource) and A.is_lazy:
        return np.hstack(A.collect("multiply", lambda _, block: multiply(left, block)))
    return A.project(left)
