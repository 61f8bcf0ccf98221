"""Factor a panel with pivot rows from the core's column selection, and a matrix by halving."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ..._inputs.sources import DenseSource
from ..._runtime import NO_INDICES, Array, Indices, parallel_map
from ..._runtime.blas import lapack, solve_triangular_in_place
from ..._runtime.blocks import squared_norms
from ..._runtime.compiled_blas import routines
from ..._runtime.noise import eps
from ..._runtime.powers import is_safe_scale, near_one, rescale
from ...core._internal import Outcome, Request, choose, quick_pivots, solve_by_qr
from ._blocked import eliminate_in_two, reorder_rows, row_shares
from ._kernels import eliminate_block, pivots_on_top

_LEAF_WIDTH = 32  # halving leaves blocks this small to partial pivoting, whose growth is checked
_SAFE_RANGE = 0.7  # of the exponent's range; beyond it, a pivot's reciprocal may overflow
_USUAL_INVERSE = 3  # the entries of L's inverse stay below this in a small random block


class EliminationOverflow(ValueError):
    """A panel holds infinity or NaN, though A did not."""


@np.errstate(over="ignore", invalid="ignore")  # the next panel or the final probes report it
def factor_panel(
    panel: Array, request: Request, rng: np.random.Generator, cuts: Indices | None = None
) -> Indices:
    """Overwrite an m x w panel, m >= w, with its factors, and return the order of its rows.

    With `cuts`, even none, the diagonal block is factored by `halve`.
    """
    m, width = panel.shape
    factor_block = (
        _factor_block if cuts is None or width <= _LEAF_WIDTH else partial(halve, cuts=cuts)
    )
    if m == width:
        _require_finite(panel)
        return factor_block(panel, request, rng)
    # Compact, the panel stays in cache through the selection's passes.
    pivots, basis = _pivot_rows(np.ascontiguousarray(panel), request, rng)
    pivots_on_top(np.array(pivots), order := np.arange(m))
    reorder_rows(panel, order)
    block, below = panel[:width], panel[width:]
    order[:width] = order[:width][factor_block(block, request, rng)]
    parallel_map(
        lambda share: solve_triangular_in_place(block.T, below[share].T, lower=True),
        row_shares(len(below)),
    )
    if basis is not None:
        # Dividing leaves the smaller residual, so it stands unless it has divided by noise.
        L11 = np.tril(block, -1) + np.eye(width, dtype=block.dtype)
        bounded = basis[order[width:]] @ solve_by_qr(basis[order[:width]], L11)
        if not np.abs(below - bounded).max() <= np.finfo(panel.dtype).eps ** 0.5:
            below[:] = bounded
    return order


def _pivot_rows(
    rows: Array, request: Request, rng: np.random.Generator
) -> tuple[Indices, Array | None]:
    """Choose the pivot rows. If that took an orthonormal basis of the panel, return it too."""
    m, width = rows.shape
    if request.embedding is None:
        found = quick_pivots(rows.T, width, None, request.objective.f)
        is_full = found and found.is_settled and len(found.indices) == width
        if found and is_full and _keeps_half(found.omega * found.rules.longest, rows.dtype):
            return found.indices, None
    _require_finite(rows)
    request = replace(request, k=width, embedding=request.embedding if m > 2 * width else None)
    outcome = choose(DenseSource(rows.T), request, rng)
    if _is_safely_invertible(outcome, request):
        return outcome.indices, None
    # A basis of the panel's range has the same multipliers, but perfect conditioning. They then
    # stay bounded and reproduce the panel whatever its rank, with no division by noise.
    basis = _orthonormal_basis(rescale(rows, outcome.surveyed.exponent))
    outcome = choose(DenseSource(basis.T), request, rng)
    outcome.warn_of_shortfall()
    return outcome.indices, basis


def _require_finite(panel: Array) -> None:
    if not np.isfinite(panel).all():
        raise EliminationOverflow(f"elimination overflowed {panel.dtype}; scale A down")


def halve(
    work: Array, request: Request, rng: np.random.Generator, cuts: Indices = NO_INDICES
) -> Indices:
    """Factor by two panels, and the diagonal block of each in the same way.

    Multipliers compound once a panel. Here an entry meets only log2(n) panels, of the widths
    n / 2**i, so it grows by at most the product of 1 + f n / 2**i, which is n**O(log n).

    `cuts` are columns known to grow. They are halved first, which at most doubles the depth: a
    panel that ends just before such a column sees the multipliers that would compound in it.
    """
    cut = first_cut(min(work.shape), cuts)
    left, right = (
        partial(factor_panel, request=request, rng=rng, cuts=own)
        for own in (cuts[cuts < cut], cuts[cuts > cut] - cut)
    )
    return eliminate_in_two(work, cut, left, right)


def first_cut(steps: int, cuts: Indices) -> int:
    """Return the width of the first of the two panels."""
    return int(cuts[len(cuts) // 2]) if len(cuts) else (steps + 1) // 2


def _is_safely_invertible(outcome: Outcome, request: Request) -> bool:
    """Tell whether dividing by the pivot rows gives multipliers good to half the digits."""
    info = np.finfo(outcome.basis.dtype)
    return (
        outcome.basis.rank == request.k
        and _keeps_half(outcome.basis.omega_max() * outcome.surveyed.longest, outcome.basis.dtype)
        and outcome.surveyed.exponent < _SAFE_RANGE * info.maxexp
        and (outcome.certificate is None or outcome.certificate.f <= request.objective.f)
    )


def _keeps_half(condition: float, dtype: np.dtype[Any]) -> bool:
    return condition < eps(dtype) ** -0.5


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
    Where it does, the block is halved.
    """
    width = len(block)
    peak = float(np.abs(block).max())
    scaled, exponent = (block, 0) if is_safe_scale(peak * peak, block.dtype) else near_one(block)
    packed, order = np.array(scaled, order="C"), np.arange(width)
    growth = eliminate_block(routines(packed.dtype), packed, np.empty_like(packed), order)
    usual = max(_USUAL_INVERSE, math.sqrt(width) / 2)  # in a large one they grow like the root
    if width > 2 and not growth <= usual:
        return halve(block, request, rng)
    if exponent:
        packed = np.where(np.tri(width, k=-1, dtype=bool), packed, rescale(packed, -exponent))
    block[:] = packed
    return order


def partial_pivoting(matrix: Array) -> tuple[Array, Indices]:
    """Return LAPACK's packed factors and the order of the rows."""
    if not matrix.size:
        return matrix, np.arange(len(matrix))
    packed, swaps, _ = lapack("getrf", matrix.dtype)(matrix)
    order = list(range(len(matrix)))
    for row, other in enumerate(swaps.tolist()):
        order[row], order[other] = order[other], order[row]
    return packed, np.array(order, dtype=np.intp)
