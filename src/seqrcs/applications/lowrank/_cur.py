"""CUR decompositions: a matrix from its own columns and rows."""

import math
from dataclasses import dataclass, replace
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._inputs.arguments import check_choice, check_f, check_rng, check_target
from ..._inputs.arrays import axis_labels, reject_out_of_core, unwrap
from ..._inputs.sources import ColumnSource, DenseSource, SparseSource, as_source, rescale
from ..._runtime.blocks import adjoint, chunk_width, multiply, ranges, squared_norms
from ..._runtime.noise import noise_floor
from ..._runtime.threads import one_threaded_level
from ..._runtime.types import Array, Indices, Matrix, Seed
from ...core._certify.basis import householder_qr, independent_positions
from ...core._certify.scores import Scorer
from ...core._driver import OBJECTIVES, Request, choose
from ...core._results import Certificate, abbreviate, read_only
from ...core._sketch.embeddings import Embedding
from .._accuracy.leading import longest_residuals, nested_order
from .._accuracy.promises import no_worse_than_default
from .._accuracy.tolerance import Ranks, Search, Trial
from ._factored import Factored
from ._range_sketch import RangeSketch
from ._skeleton import Skeleton, actual_columns, find_skeleton, warn_of_shortfall


@dataclass(frozen=True, eq=False)
class CUR(Factored):
    """``A ~ C @ U @ R``, with ``C = A[:, columns]``, ``R = A[rows]`` and ``U = C^+ A R^+``.

    Multiplying C, U and R out loses as many digits as C and R are ill-conditioned. ``@``,
    `toarray` and `to_svd` use orthonormal bases of C and R and lose none.

    Attributes
    ----------
    rows, columns : (k,) ndarray of int
    C, R : ndarray, or sparse arrays for sparse input
    U : (k, k) ndarray
    rank : int
        How many of the columns are numerically independent.
    error : float
        The relative Frobenius error.
    certificate : Certificate
        Of the columns, measured on A.
    row_labels, column_labels : pandas.Index or None
    passes : int
        How many times the input was read.
    """

    rows: Indices
    columns: Indices
    C: Any
    U: Array
    R: Any
    rank: int
    error: float
    certificate: Certificate
    row_labels: Any
    column_labels: Any
    passes: int
    _left: Array
    _right: Array

    def __repr__(self) -> str:
        return (
            f"CUR(rows={abbreviate(self.rows)}, columns={abbreviate(self.columns)}, "
            f"rank={self.rank}, error={self.error:.4g})"
        )

    def _factors(self) -> tuple[Array, Array]:
        return self._left, self._right

    def to_scipy(self) -> tuple[Indices, Array]:
        """Return SciPy's ``(idx, proj)`` pair, which keeps C and approximates the rest as here."""
        others = np.delete(np.arange(self.shape[1]), self.columns)
        C = self.C if isinstance(self.C, np.ndarray) else self.C.toarray()
        proj = np.zeros((len(self.columns), len(others)), C.dtype)
        if self.rank:
            Q, R = householder_qr(C[:, : self.rank])
            target = multiply(adjoint(Q), self._left) @ self._right[:, others]
            proj[: self.rank] = scipy.linalg.solve_triangular(R, target)
        return np.concatenate([self.columns, others]), proj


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

    Returns
    -------
    CUR
    """
    array = unwrap(A, "A")
    reject_out_of_core(array, "A", "cur")
    source = as_source(array, progress=progress)
    k, rtol = check_target(k, rtol, source.shape)
    objective = check_choice("objective", objective, OBJECTIVES)
    request = Request(k, rtol, check_f(f), objective, warns=False)
    range_sketch = RangeSketch(sketch, oversampling, power_iterations, objective)
    generator = check_rng(rng)
    transposed = as_source(array, transposed=True, progress=progress)

    def build(own: Request, sketch: RangeSketch = range_sketch) -> _Candidate:
        skeleton = find_skeleton(source, own, sketch, generator)
        return _add_rows(source, transposed, skeleton, own, generator)

    if rtol is None:
        found, worst = (
            no_worse_than_default(build, request, attrgetter("result.error"), generator),
            0.0,
        )
    else:
        start = generator.bit_generator.state

        def attempt(ranks: Ranks) -> Trial[_Candidate]:
            generator.bit_generator.state = start
            own = replace(request, k=ranks[0], rtol=0.0)
            return _trial(build(own, range_sketch.for_rank(ranks[0])), objective)

        # The rows can only add error, so the columns that meet rtol alone are the place to start.
        limit = min(source.shape) if k is None else k
        best = Search(attempt, rtol, (limit,)).run(_trial(build(request), objective))
        found, worst = best.result, best.error
    warn_of_shortfall(found.skeleton, worst, request)
    result, rows, columns = found.result, axis_labels(A, 0), axis_labels(A, 1)
    return replace(
        result,
        passes=source.ledger.passes + transposed.ledger.passes,
        row_labels=None if rows is None else rows[result.rows],
        column_labels=None if columns is None else columns[result.columns],
    )


class _Candidate(NamedTuple):
    result: CUR
    skeleton: Skeleton
    lost: Array  # what the rows add to each column's squared residual


def _trial(found: _Candidate, objective: str) -> Trial[_Candidate]:
    """Measure the longest column of ``A - C U R``."""
    skeleton = found.skeleton
    basis, scaled, longest = skeleton.basis, skeleton.surveyed.source, skeleton.surveyed.longest
    if not basis.rank:
        return Trial(found, (0,), float(longest > 0), lambda: np.empty(0))
    scorer, noise = Scorer(basis, 0), noise_floor(1, scaled.dtype)
    outside = np.concatenate(scaled.collect("residuals", lambda _, block: scorer(block).gamma2))

    @cache
    def predict() -> Array:
        V = nested_order(basis.R, skeleton.coordinates(), objective)[1]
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
    row_request = replace(request, k=k, rtol=None)
    if request.objective == "error":
        rows = choose(transposed, row_request, rng).indices
    else:
        completed = householder_qr(basis.columns, k)[0]
        rows = choose(
            DenseSource(completed.T), replace(row_request, f=min(request.f, 1.05)), rng
        ).indices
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
    error2 = (skeleton.scanned.residual_energy + lost.sum()) / (surveyed.energy or 1)
    result = CUR(
        rows=read_only(rows),
        columns=read_only(skeleton.indices),
        C=actual_columns(source, skeleton),
        U=rescale(U, surveyed.exponent),
        R=transposed.matrix[:, rows].T if isinstance(transposed, SparseSource) else Rt.T,
        rank=basis.rank,
        error=math.sqrt(error2),
        certificate=skeleton.certificate,
        row_labels=None,
        column_labels=None,
        passes=source.ledger.passes + transposed.ledger.passes,
        _left=rescale(basis.Q @ middle, -surveyed.exponent),
        _right=Qr.T,
    )
    return _Candidate(result, skeleton, lost)
