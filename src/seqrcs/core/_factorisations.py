"""Pivoted QR factorisations: `qrcp`, `srrqr` and `se_qrcs`."""

from typing import Any

import numpy as np
import scipy.linalg

from .._inputs.arguments import check_count, check_f, check_rng, check_target
from .._inputs.arrays import as_source, in_memory
from .._inputs.axes import kept_axes
from .._inputs.keywords import explains_keywords
from .._inputs.labels import matrix_axis
from .._inputs.sources import ColumnSource
from .._runtime import Array, Indices, Matrix, Seed, one_threaded_level, read_only, require_memory
from .._runtime.blocks import adjoint, count_leading, project_out
from .._runtime.noise import long_sum_error, noise_floor
from .._runtime.powers import rescale
from ._certify.basis import basis_of
from ._certify.qr import householder_qr
from ._certify.rules import Rules
from ._driver import choose, quick_proposal
from ._objectives import GreedyPivots, Volume
from ._pivoted_qr import PivotedQR
from ._request import Outcome, Request
from ._routes.direct import Direct
from ._sketch.embeddings import Embedding, check_embedding
from ._sketch.survey import Survey, survey


@explains_keywords
@one_threaded_level()
def se_qrcs(
    A: Matrix,
    k: int | None = None,
    *,
    rtol: float | None = None,
    f: float = 2.0,
    embedding: Embedding | None = None,
    k_sketch: int | None = None,
    certify: bool = True,
    rng: Seed = None,
    progress: bool = False,
) -> PivotedQR:
    """Factor ``A[:, perm] ~ Q @ R`` with the pivots of SE-QRCS.

    With a named `embedding` and ``certify=False`` this is Algorithm 1 of Fakih and Grigori, with
    strong RRQR in both stages. Forming R costs a product with all of A; `select_columns` skips it.

    The parameters are those of `select_columns`, and `k_sketch`, the paper's k': how many pivots
    to take on the sketch, by default k.
    """
    source = as_source(A, progress=progress)
    k, rtol = check_target(k, rtol, source.shape)
    if k_sketch is not None and check_count("k_sketch", k_sketch, 1) > source.shape[0]:
        raise ValueError(
            f"k_sketch={k_sketch} exceeds the rank that a sketch can have; "
            f"pass k_sketch <= {source.shape[0]}"
        )
    objective = Volume(check_f(f), certify)
    embedding = check_embedding(embedding, matrix_axis(A, 1))
    request = Request(objective, k, rtol, embedding=embedding, k_sketch=k_sketch)
    return _factor(A, source, request, check_rng(rng))


@explains_keywords
@one_threaded_level()
def srrqr(
    A: Matrix, k: int | None = None, *, rtol: float | None = None, f: float = 2.0
) -> PivotedQR:
    """Factor ``A[:, perm] ~ Q @ R`` by strong rank-revealing QR, with no randomness.

    Every entry of ``R11^-1 R12`` is at most f, and the singular values of R11 and R22 are within
    ``sqrt(1 + f**2 k (n - k))`` of A's (Gu and Eisenstat, SISC 17, 1996).

    The parameters are those of `select_columns`, but A must be in memory.
    """
    source = as_source(in_memory(A, "A", "srrqr"))
    k, rtol = check_target(k, rtol, source.shape)
    request = Request(Volume(check_f(f)), k, rtol, route=Direct())
    return _factor(A, source, request, np.random.default_rng(0))


@explains_keywords
def qrcp(A: Matrix, k: int | None = None, *, rtol: float | None = None) -> PivotedQR:
    """Factor ``A[:, perm] ~ Q @ R`` by QR with greedy column pivoting, stopping early.

    The pivots are those of LAPACK's geqp3, ties aside, for O(d n k) work.

    The parameters are those of `srrqr`. With neither `k` nor `rtol`, A is factored fully.
    """
    source = as_source(in_memory(A, "A", "qrcp"))
    d, n = source.shape
    k, rtol = check_target(min(d, n) if k is None and rtol is None else k, rtol, source.shape)
    request = Request(GreedyPivots(), k, rtol, route=Direct())
    is_whole = k == min(d, n) > 0 and rtol is None and n < 8 * d
    with one_threaded_level():
        if not is_whole:
            return _factor(A, source, request, np.random.default_rng(0))
        found = quick_proposal(source, request, reflects=True)
        if found and found.basis.rank == k:
            return _factors_of(A, source, found.settled(found.basis, None))
    return _factor_with_lapack(A, source)


def _factor_with_lapack(A: Matrix, source: ColumnSource) -> PivotedQR:
    """With nothing to truncate, LAPACK is as fast, and it pivots on through the noise."""
    d, n = source.shape
    require_memory("a dense copy of A", (d, n), source.dtype, "pass a smaller k")
    surveyed = survey(source)
    Q, R, perm = scipy.linalg.qr(
        surveyed.source.take(np.arange(n)), True, mode="economic", pivoting=True, check_finite=False
    )
    rank = _rank_from_pivots(surveyed, perm, np.abs(R.diagonal()))
    R, perm = rescale(R, -surveyed.exponent), read_only(perm.astype(np.intp))
    return PivotedQR(Q, R, perm, rank, None, n, source.ledger.passes, kept_axes(A))


def _rank_from_pivots(surveyed: Survey, perm: Indices, pivots: Array) -> int:
    """Count the pivots above the noise. Those that LAPACK's long sums could make are remeasured."""
    source = surveyed.source
    floors = noise_floor(np.arange(len(pivots)), source.dtype) * surveyed.longest
    error = long_sum_error(source.shape[0], source.dtype) * surveyed.longest
    certain, possible = count_leading(pivots > floors + error), count_leading(pivots > floors)
    rank = certain
    if certain < possible:
        Q = householder_qr(source.take(perm[:certain]))[0]
        residuals = project_out(source.take(perm[certain:possible]), Q)
        R = scipy.linalg.qr(residuals, mode="r", pivoting=True)[0]
        rank += count_leading(np.abs(R.diagonal()) > floors[certain:possible])
    ceiling = Rules(limit=rank, longest=surveyed.longest).ceiling(rank, source.dtype)
    if rank and pivots[rank - 1] <= ceiling:
        return basis_of(source, perm[:rank]).first_noise(1, ceiling) or rank
    return rank


def _factor(
    A: Matrix, source: ColumnSource, request: Request, rng: np.random.Generator
) -> PivotedQR:
    n = source.shape[1]
    require_memory("perm", (n,), np.intp, "call select_columns, which forms neither perm nor R")
    if request.rtol is None and not source.is_lazy:
        require_memory("R", (request.k or 0, n), source.dtype, "call select_columns or lower k")
    outcome = choose(source, request, rng)
    outcome.warn_of_shortfall()
    return _factors_of(A, source, outcome.on_input())


def _factors_of(A: Matrix, source: ColumnSource, outcome: Outcome) -> PivotedQR:
    basis, exponent, n = outcome.basis, outcome.surveyed.exponent, source.shape[1]
    is_basis = len(outcome.indices) == basis.rank
    Q, R11 = (basis.Q, basis.R) if is_basis else householder_qr(outcome.columns())
    perm, vacated = _pivots_first(outcome.indices, n)
    if len(R11) == n and not source.is_lazy:
        R = rescale(R11, -exponent)
    elif is_basis and (known := outcome.known) and not source.is_lazy:
        R12 = known.coordinates(known.others.searchsorted(perm[basis.rank :]))
        R = rescale(np.hstack([R11, R12]), -exponent)
    else:
        R = _permuted(source.project(adjoint(Q)), rescale(R11, -exponent), perm, vacated)
    return PivotedQR(
        Q=Q,
        R=R,
        perm=read_only(perm),
        rank=outcome.basis.rank,
        certificate=outcome.certificate,
        n_candidates=outcome.n_candidates,
        passes=source.ledger.passes,
        _axes=kept_axes(A),
    )


def _pivots_first(pivots: Indices, n: int) -> tuple[Indices, Indices]:
    """Move the pivots to the front and the columns that they displace into the vacated places."""
    k = len(pivots)
    perm, vacated = np.arange(n), np.sort(pivots[pivots >= k])
    is_displaced = np.ones(k, bool)
    is_displaced[pivots[pivots < k]] = False
    perm[vacated] = is_displaced.nonzero()[0]
    perm[:k] = pivots
    return perm, vacated


def _permuted(product: Any, R11: Array, perm: Indices, vacated: Indices) -> Any:
    """Turn Q^H A into R by moving at most 2 k columns."""
    k = len(R11)
    if isinstance(product, np.ndarray):
        product[:, vacated] = product[:, perm[vacated]]
        product[:, :k] = R11
        return product
    pieces, start = [R11], k
    for place in vacated.tolist():
        pieces += [product[:, start:place], product[:, perm[place] : perm[place] + 1]]
        start = place + 1
    return np.concatenate([*pieces, product[:, start:]], axis=1)
