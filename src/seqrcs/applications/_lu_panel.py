"""Factor one panel with pivot rows from the core's column selection."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import get_lapack_funcs

from ..core._blas import solve_triangular_in_place
from ..core._blocks import squared_norms
from ..core._factorisations import pivots_first
from ..core._se_qrcs import Outcome, Request, choose
from ..core._sources import DenseSource, rescale
from ..core._threads import parallel_map
from ..core._types import Array, Indices
from ._lu_blocked import eliminate, reorder_rows, row_shares


def factor_panel(panel: Array, request: Request, rng: np.random.Generator) -> Indices:
    """Overwrite an m x w panel, m >= w, with its factors, and return the order of its rows."""
    m, width = panel.shape
    if m == width:
        return _factor_block(panel, request, rng)
    request = replace(request, k=width)
    rows = np.ascontiguousarray(panel)  # compact, it stays in cache through the selection's passes
    source = DenseSource(rows.T)
    source.name = "the transposed panel, after elimination overflowed,"
    outcome = choose(source, replace(request, warns=False), rng)
    basis = None
    if not _is_safely_invertible(outcome, request):
        # A basis of the panel's range has the same multipliers, but perfect conditioning. They
        # then stay bounded and reproduce the panel whatever its rank, with no division by noise.
        basis = _orthonormal_basis(rescale(rows, outcome.surveyed.exponent))
        outcome = choose(DenseSource(basis.T), request, rng)

    order = pivots_first(outcome.indices, m)[0]
    reorder_rows(panel, order)
    block, below = panel[:width], panel[width:]
    order[:width] = order[:width][_factor_block(block, request, rng)]
    if basis is None:
        parallel_map(
            lambda share: solve_triangular_in_place(block.T, below[share].T, lower=True),
            row_shares(len(below)),
        )
    else:
        L11 = np.tril(block, -1) + np.eye(width, dtype=block.dtype)
        below[:] = basis[order[width:]] @ np.linalg.solve(basis[order[:width]], L11)
    return order


def _is_safely_invertible(outcome: Outcome, request: Request) -> bool:
    """Tell whether dividing by the pivot rows gives multipliers good to half the digits."""
    info = np.finfo(outcome.basis.R.dtype)
    return (
        outcome.basis.rank == request.k
        and outcome.basis.omega_max() * outcome.surveyed.longest < float(info.eps) ** -0.5
        and outcome.surveyed.exponent < 0.7 * info.maxexp  # or a pivot's reciprocal may overflow
        and (outcome.certificate is None or outcome.certificate.f <= request.f)
    )


def _orthonormal_basis(rows: Array) -> Array:
    """Return Q. With sorted rows and pivoted columns, it is accurate in every row and column."""
    order = np.argsort(-squared_norms(rows.T), kind="stable")
    Q = scipy.linalg.qr(rows[order], True, mode="economic", pivoting=True, check_finite=False)[0]
    basis = np.empty(Q.shape, Q.dtype)
    basis[order] = Q
    return basis


def _factor_block(block: Array, request: Request, rng: np.random.Generator) -> Indices:
    """Factor the square diagonal block.

    Partial pivoting could grow by 2**(w - 1) here, which shows as large entries in L's inverse.
    Where it does, the block is factored by two panels of its own.
    """
    width = len(block)
    exponent = -math.frexp(np.abs(block).max())[1]
    packed, order = partial_pivoting(rescale(block, exponent))
    inverse = get_lapack_funcs("trtri", (packed,))(packed, lower=True, unitdiag=True)[0]
    if width > 2 and not np.abs(np.tril(inverse, -1)).max() <= max(3, math.sqrt(width) / 2):
        return eliminate(block, (width + 1) // 2, partial(factor_panel, request=request, rng=rng))
    block[:] = np.tril(packed, -1) + rescale(np.triu(packed), -exponent)
    return order


def partial_pivoting(matrix: Array) -> tuple[Array, Indices]:
    """Return LAPACK's packed factors and the order of the rows."""
    if not matrix.size:
        return matrix, np.arange(len(matrix))
    packed, swaps, _ = get_lapack_funcs("getrf", (matrix,))(matrix)
    order = list(range(len(matrix)))
    for row, other in enumerate(swaps.tolist()):
        order[row], order[other] = order[other], order[row]
    return packed, np.array(order, dtype=np.intp)
