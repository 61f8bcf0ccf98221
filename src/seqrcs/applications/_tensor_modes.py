"""The subspace of one tensor mode: spanned by fibres, or by singular vectors."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..core._basis import Basis
from ..core._blocks import adjoint, multiply, squared_norms
from ..core._results import Certificate
from ..core._row_space import row_factor
from ..core._rules import Rules, noise_floor
from ..core._scan import scan
from ..core._se_qrcs import Request, choose
from ..core._sources import ColumnSource
from ..core._survey import survey
from ..core._types import Array, Indices


@dataclass(frozen=True, eq=False)
class Subspace:
    """The columns of one factor. ``basis`` holds the independent ones, times ``2**exponent``."""

    factor: Array
    basis: Basis
    exponent: int
    columns: Indices | None  # in the unfolding; None for singular vectors
    certificate: Certificate | None


def residual_share(source: ColumnSource, Q: Array) -> tuple[float, float]:
    """Return the squared distance of the columns from Q's span, over their squared norm.

    The second figure is the logarithm of that norm, which may itself be out of range.
    """
    surveyed = survey(source)
    if not surveyed.energy:
        return 0.0, -math.inf
    basis = Basis(np.full(Q.shape[1], -1), Q)
    found = scan(surveyed.source, basis, Rules(basis.rank, 0, surveyed.longest))
    log_norm = math.log2(surveyed.energy) / 2 - surveyed.exponent
    return found.residual_energy / surveyed.energy, log_norm


def singular_subspace(source: ColumnSource, rank: int | None, rtol: float | None) -> Subspace:
    """Return the leading left singular vectors."""
    factor = row_factor(source, digits=0.25).factor
    U, sigma = factor[:, :0], np.zeros(0)
    if factor.size:
        U, sigma, _ = scipy.linalg.svd(factor, full_matrices=False, check_finite=False)
    if rtol is not None:
        tails = np.cumsum(sigma[::-1].astype(float) ** 2)[::-1]
        tolerance = max(rtol, noise_floor(len(U), U.dtype))
        needed = int(np.count_nonzero(tails > tolerance**2 * tails[:1].sum()))
        rank = needed if rank is None else min(rank, needed)
    U = np.ascontiguousarray(U[:, :rank])
    return Subspace(U, Basis(np.arange(U.shape[1]), U), 0, None, None)


def fibre_subspace(
    source: ColumnSource,
    request: Request,
    rng: np.random.Generator,
    target: ColumnSource | None = None,
) -> Subspace | None:
    """Choose fibres to approximate `target`, by default the source itself.

    Here ``request.rtol`` bounds the relative Frobenius error. Return None if the source is only a
    part of the tensor and lacks a direction that the target needs.
    """
    d, n = source.shape
    rtol, floor = request.rtol, noise_floor(d, source.dtype)
    limit = min(d, n) if request.k is None else request.k
    if limit > n:
        return None
    if target is not None and request.objective == "error":
        request = replace(request, target=row_factor(target, digits=0.25).factor)
    k = limit if rtol is None else min(_estimate_rank(source, request, rng), limit)
    while True:
        outcome = choose(source, replace(request, k=k, rtol=None if rtol is None else 0.0), rng)
        assert outcome.certificate is not None
        is_exhausted = outcome.basis.rank < k or (k == limit and request.k != k)
        error = outcome.certificate.residual
        if (target is not None and (rtol is not None or is_exhausted)) or (
            rtol is not None and not outcome.certificate.exact
        ):
            error = math.sqrt(residual_share(target or source, outcome.basis.Q)[0])
        is_met = error <= max(rtol or 0, 4 * floor if is_exhausted else 0)
        if is_exhausted and target is not None and not is_met:
            return None
        if is_met or is_exhausted or k == limit:
            break
        k = min(k + max(1, k // 10), limit)
    exponent = outcome.surveyed.exponent
    factor = source.take(outcome.indices) if exponent else outcome.columns()
    return Subspace(factor, outcome.basis, exponent, outcome.indices, outcome.certificate)


def _estimate_rank(source: ColumnSource, request: Request, rng: np.random.Generator) -> int:
    """Choose generously, then count the leading fibres that meet the tolerance."""
    rtol, n = request.rtol or 0, source.shape[1]
    surveyed = survey(source)
    if not surveyed.energy:
        return 0
    # If no column's residual exceeds the root mean square that is allowed, the tolerance is met.
    per_column = rtol * math.sqrt(surveyed.energy / n) / surveyed.longest
    outcome = choose(source, replace(request, rtol=per_column, warns=False), rng)
    assert outcome.certificate is not None
    Qh = adjoint(outcome.basis.Q)
    captured = surveyed.source.collect(
        "energy by direction", lambda _, block: squared_norms(multiply(Qh, block).T)
    )
    shares = np.array(captured, dtype=np.float64).sum(axis=0) / surveyed.energy
    left_over = outcome.certificate.residual**2 if outcome.certificate.exact else 1 - shares.sum()
    return int(np.count_nonzero(np.cumsum(shares[::-1]) + left_over > rtol**2))
