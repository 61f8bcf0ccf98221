"""CUR decompositions: a matrix from its own columns and rows."""

import math
from copy import deepcopy
from dataclasses import replace
from functools import cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._inputs.arguments import check_rng
from ..._inputs.arrays import as_source, in_memory
from ..._inputs.axes import kept_axes, labels_at
from ..._inputs.keywords import explains_keywords
from ..._inputs.labels import matrix_axis
from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import Array, Matrix, Seed, one_threaded_level, read_only
from ..._runtime.blocks import chunk_width, multiply, ranges, squared_norms
from ..._runtime.noise import noise_floor
from ..._runtime.powers import rescale
from ...core._internal import (
    Embedding,
    Request,
    Volume,
    check_embedding,
    check_request,
    choose,
    householder_qr,
    independent_positions,
    squared_residuals,
)
from .._accuracy.leading import longest_residuals, nested_order
from .._accuracy.objective import MAXVOL_F, no_worse_than_default
from .._accuracy.tolerance import Ranks, Search, Trial
from ._range_sketch import RangeSketch
from ._results import CUR
from ._skeleton import Skeleton, actual_columns, find_skeleton, warn_of_shortfall


@explains_keywords
@one_threaded_level()
def cur(
    A: Matrix,
    k: int | None = None,
    *,
    rtol: float | None = None,
    objective: str = "volume",
    f: float = 2.0,
    sketch: Embedding | None = None,
    oversampling: int | None = None,
    power_iterations: int = 0,
    rng: Seed = None,
    progress: bool = False,
) -> CUR:
    """Approximate ``A ~ C @ U @ R`` with k of A's columns and k of its rows.

    The columns are those of `lowrank`. The rows are the ones that best interpolate C's span or,
    with ``objective="error"``, that best reconstruct A.

    Parameters
    ----------
    A : (d, n) array_like, DataFrame or sparse matrix
    rtol : float, optional
        No column of ``A - C U R`` exceeds `rtol` times A's largest column norm, at nearly
        the smallest rank that achieves this.
    k, objective, f, sketch, oversampling, power_iterations, rng, progress
        As in `lowrank`.
    """
    array = in_memory(A, "A", "cur")
    source = as_source(array, progress=progress)
    request = check_request(k, rtol, source.shape, objective, f)
    sketch = check_embedding(sketch, matrix_axis(A, 0), "sketch")
    range_sketch = RangeSketch(sketch, oversampling, power_iterations, request.objective)
    generator = check_rng(rng)
    transposed = as_source(array, transposed=True, progress=progress)

    def build(
        own: Request, rng: np.random.Generator, sketch: RangeSketch = range_sketch
    ) -> _Candidate:
        skeleton = find_skeleton(source, own, sketch, rng)
        return _add_rows(source, transposed, skeleton, own, rng)

    if request.rtol is None:
        found = no_worse_than_default(build, request, attrgetter("result.error"), generator)
        worst = 0.0
    else:
        start = deepcopy(generator)  # each rank gets the numbers that a call with that k would

        def attempt(ranks: Ranks) -> Trial[_Candidate]:
            own = replace(request, k=ranks[0], rtol=0.0)
            return _trial(build(own, deepcopy(start), range_sketch.for_rank(ranks[0])))

        # The rows can only add error, so the columns that meet rtol alone are the place to start.
        limits = (request.expected_rank(source.shape),)
        best = Search(attempt, request.rtol, limits).run(_trial(build(request, generator)))
        found, worst = best.result, best.error
    warn_of_shortfall(found.skeleton, worst, request)
    return replace(
        found.result,
        passes=source.ledger.passes + transposed.ledger.passes,
        row_labels=labels_at(matrix_axis(A, 0), found.result.rows),
        column_labels=labels_at(matrix_axis(A, 1), found.result.columns),
        _axes=kept_axes(A),
    )


class _Candidate(NamedTuple):
    result: CUR
    skeleton: Skeleton
    lost: Array  # what the rows add to each column's squared residual


def _trial(found: _Candidate) -> Trial[_Candidate]:
    """Measure the longest column of ``A - C U R``."""
    skeleton = found.skeleton
    basis, scaled, longest = skeleton.basis, skeleton.surveyed.source, skeleton.surveyed.longest
    if not basis.rank:
        return Trial(found, (0,), float(longest > 0), lambda: np.empty(0))
    outside, noise = squared_residuals(scaled, basis), noise_floor(1, scaled.dtype)

    @cache
    def predict() -> Array:
        V = nested_order(basis.R, skeleton.coordinates(), skeleton.request.objective)[1]
        return np.hypot(longest_residuals(skeleton.coordinates(), V, outside) / longest, noise)

    worst = math.sqrt((outside + found.lost).max()) / longest
    return Trial(found, (basis.rank,), math.hypot(worst, noise), predict)


def _add_rows(
    source: ColumnSource,
    transposed: ColumnSource,
    skeleton: Skeleton,
    request: Request,
    rng: np.random.Generator,
) -> _Candidate:
    """Complete the decomposition."""
    basis, surveyed, k = skeleton.basis, skeleton.surveyed, len(skeleton.indices)
    if request.objective.seeks_error:
        rows = choose(transposed, Request(request.objective, k), rng).indices
    else:
        span = DenseSource(householder_qr(basis.columns, k)[0].T)
        rows = choose(span, Request(Volume(min(request.objective.f, MAXVOL_F)), k), rng).indices
    Rt = transposed.take(rows)
    scaled = rescale(Rt, surveyed.exponent)
    Qr, Tr = householder_qr(scaled)
    kept = np.arange(k)
    if not np.all(np.abs(Tr.diagonal()) > noise_floor(k, Rt.dtype) * np.sqrt(squared_norms(Tr))):
        kept = independent_positions(Tr, magnified=False)
        Qr, Tr = householder_qr(scaled[:, kept])

    # With C = Qc Tc and R = Tr^T Qr^T, the approximation is Qc (Qc^H A conj(Qr)) Qr^T.
    X = skeleton.coefficients
    middle = basis.R @ multiply(X, Qr.conj())
    lost = np.zeros(source.shape[1])
    for part in ranges(len(lost), chunk_width(k)):
        lost[part] = squared_norms(basis.R @ X[:, part] - middle @ Qr[part].T)
    U = np.zeros((k, k), source.dtype)
    if middle.size:
        half = scipy.linalg.solve_triangular(basis.R, middle)
        U[: basis.rank, kept] = scipy.linalg.solve_triangular(Tr, half.T).T
    error2 = (skeleton.exact_scan().residual_energy + lost.sum()) / (surveyed.energy or 1)
    result = CUR(
        rows=read_only(rows),
        columns=read_only(skeleton.indices),
        C=actual_columns(source, skeleton),
        U=rescale(U, surveyed.exponent),
        R=transposed.take_as_stored(rows).T if transposed.is_sparse else Rt.T,
        rank=basis.rank,
        error=math.sqrt(error2),
        certificate=skeleton.certificate,
        row_labels=None,
        column_labels=None,
        passes=0,  # `cur` fills these three in
        _left=rescale(basis.Q @ middle, -surveyed.exponent),
        _right=Qr.T,
    )
    return _Candidate(result, skeleton, lost)
