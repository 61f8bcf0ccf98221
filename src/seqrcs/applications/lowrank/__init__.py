"""Interpolative decompositions: a matrix as combinations of its own columns or rows."""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ..._inputs.arguments import check_choice, check_rng
from ..._inputs.arrays import as_source
from ..._inputs.axes import kept_axes, labels_at
from ..._inputs.keywords import explains_keywords
from ..._inputs.labels import matrix_axis
from ..._inputs.readers.operators import MatrixFree, is_operator
from ..._inputs.sources import ColumnSource
from ..._runtime import Matrix, Seed, one_threaded_level, read_only
from ..._runtime.noise import noise_floor
from ...core._internal import (
    Embedding,
    Request,
    Volume,
    check_embedding,
    check_request,
)
from .._accuracy.objective import no_worse_than_default
from ._cur import cur
from ._operator_skeleton import operator_skeleton
from ._range_sketch import Multipliable, RangeSketch
from ._results import InterpolativeDecomposition
from ._skeleton import (
    Skeleton,
    actual_columns,
    find_skeleton,
    interpolating,
    smallest_skeleton,
    warn_of_shortfall,
)

__all__ = ["cur", "lowrank"]


@explains_keywords
def lowrank(
    A: Matrix,
    k: int | None = None,
    *,
    rtol: float | None = None,
    objective: str = "volume",
    by: str = "columns",
    f: float = 2.0,
    sketch: Embedding | None = None,
    oversampling: int | None = None,
    power_iterations: int = 0,
    rng: Seed = None,
    progress: bool = False,
) -> InterpolativeDecomposition:
    """Approximate ``A ~ A[:, indices] @ coefficients``.

    A large, roughly square matrix is first compressed to a few rows by a range sketch, and SE-QRCS
    chooses columns there; a wide, tall or small one needs no range sketch. The coefficients, the
    error and the tolerance always refer to A itself, and columns that prove poor on A are replaced.

    Parameters
    ----------
    A : (d, n) matrix as for `select_columns`, or scipy.sparse.linalg.LinearOperator
        An operator needs both matvec and rmatvec. Its tolerance is checked with random probes,
        which are wrong with a chance below 1e-10.
    k, rtol, objective, f, rng, progress
        As in `select_columns`, whose warnings apply too.
    by : {"columns", "rows"}
        With "rows", ``A ~ coefficients @ A[indices]``, and `rtol` refers to rows.
    sketch : Gaussian, SRFT, OSNAP or CountSketch, optional
        The range sketch. The default is OSNAP with four entries a column.
    oversampling : int, optional
        Rows of the sketch beyond the rank. The default is half the rank, and at least 16;
        for the "error" objective twice the rank, at least 64, and with one power iteration.
    power_iterations : int
        Each costs two more passes and improves the sketch of a slowly decaying spectrum.

    Examples
    --------
    >>> lowrank([[1, 2, 4], [2, 4, 8]], rtol=1e-12).coefficients.round(2).tolist()
    [[0.25, 0.5, 1.0]]
    """
    transposed = check_choice("by", by, ("columns", "rows")) == "rows"
    matrix: Multipliable
    if is_operator(A):
        matrix = MatrixFree(A, transposed)
    else:
        matrix = as_source(A, transposed=transposed, progress=progress)
    request = check_request(k, rtol, matrix.shape, objective, f)
    sketch = check_embedding(sketch, matrix_axis(A, int(transposed)), "sketch")
    range_sketch = RangeSketch(sketch, oversampling, power_iterations, request.objective)
    generator = check_rng(rng)
    if isinstance(matrix, MatrixFree):
        result = _of_operator(matrix, request, range_sketch, generator)
    else:
        result = _of_source(matrix, request, range_sketch, generator)
    return replace(
        result,
        indices=read_only(result.indices),
        coefficients=result.coefficients.T if transposed else result.coefficients,
        skeleton=result.skeleton.T if transposed else result.skeleton,
        by=by,
        certified_on=result.certified_on if objective == "volume" else None,
        labels=labels_at(matrix_axis(A, 0 if transposed else 1), result.indices),
        _axes=kept_axes(A),
    )


@one_threaded_level()
def _of_source(
    source: ColumnSource, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> InterpolativeDecomposition:
    def build(own: Request, rng: np.random.Generator) -> Skeleton:
        return find_skeleton(source, own, sketch, rng)

    sketches = (sketch, replace(sketch, objective=Volume()))
    if request.rtol is not None:
        found = smallest_skeleton(source, request, sketch, rng)
    elif any(own.pays(source, request) for own in sketches):
        found = no_worse_than_default(build, request, attrgetter("certificate.residual"), rng)
    else:  # a selection on A itself has made that comparison
        found = build(request, rng)
    # With all its columns A is reproduced exactly, and otherwise at best to rounding.
    noise = noise_floor(1, source.dtype) if 0 < found.basis.rank < source.shape[1] else 0
    warn_of_shortfall(found, math.hypot(found.worst, noise), request)
    on_sketch = "sketch" if found.sketch_certificate else None
    return InterpolativeDecomposition(
        indices=found.indices,
        coefficients=interpolating(found.coefficients, found.indices),
        skeleton=actual_columns(source, found),
        by="columns",
        rank=found.basis.rank,
        error=found.certificate.residual,
        certified_on="A" if found.certificate.f <= request.objective.f else on_sketch,
        certificate=found.certificate,
        sketch_certificate=found.sketch_certificate,
        labels=None,
        passes=source.ledger.passes,
    )


def _of_operator(
    operator: MatrixFree, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> InterpolativeDecomposition:
    # BLAS keeps its threads here: the time goes into the caller's own products.
    found = operator_skeleton(operator, request, sketch, rng)
    if found is None:
        default = RangeSketch(None, None, 0, request.objective)
        result = _of_source(as_source(operator.toarray()), request, default, rng)
        return replace(result, passes=operator.passes)
    return InterpolativeDecomposition(
        indices=found.indices,
        coefficients=interpolating(found.coefficients(), found.indices),
        skeleton=found.columns,
        by="columns",
        rank=found.basis.rank,
        error=found.error,
        certified_on="sketch",
        certificate=None,
        sketch_certificate=found.certificate,
        labels=None,
        passes=operator.passes,
    )
