"""Order a selection so that its leading parts are good too, and find their errors."""

import numpy as np
import scipy.linalg

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import abs2, adjoint, chunk_width, multiply, ranges, squared_norms
from ...core._internal import RANKING_DIGITS, Objective, householder_qr, row_factor


def nested_order(
    R: Array, coordinates: ColumnSource, objective: Objective
) -> tuple[Indices, Array]:
    """Order the columns Q R; also return the unitary V for which Q V spans their leading parts.

    The "error" objective approximates ``Q @ coordinates``, which is read only for it.
    """
    if objective.seeks_error and len(R) > 1:
        order = _by_elimination(R, row_factor(coordinates, digits=RANKING_DIGITS).root)
    else:
        order = scipy.linalg.qr(R, mode="r", pivoting=True, check_finite=False)[1]
    return order, householder_qr(R[:, order])[0]


def _by_elimination(R: Array, target: Array) -> Indices:
    """Put last, again and again, the column whose removal adds least to the error.

    Row i of R^-1 is the direction that only column i provides.
    """
    wide = np.result_type(R, np.float64)
    duals = scipy.linalg.solve_triangular(R / np.abs(R).max(), np.eye(len(R), dtype=wide))
    along = duals @ (target / (np.abs(target).max() or 1))
    order = np.arange(len(R))
    for last in range(len(R) - 1, 0, -1):
        lengths = np.maximum(squared_norms(duals[: last + 1].T), np.finfo(wide).tiny)
        least = int(np.argmin(squared_norms(along[: last + 1].T) / lengths))
        for rows in (order, duals, along):
            rows[[least, last]] = rows[[last, least]]
        shares = duals[:last] @ duals[last].conj() / lengths[least]
        duals[:last] -= np.outer(shares, duals[last])
        along[:last] -= np.outer(shares, along[last])
    return order


def longest_residuals(coordinates: ColumnSource, V: Array, outside: Array) -> Array:
    """Return the longest residual after each leading part of Q V.

    The columns are ``Q @ coordinates`` plus parts outside Q with the squared norms `outside`.
    """
    Vh = adjoint(V)

    def largest(start: int, block: Block) -> Array:
        found = np.zeros(len(Vh))
        for part in ranges(block.shape[1], chunk_width(len(Vh))):
            dropped = _sums_after(abs2(multiply(Vh, block[:, part])), 0)
            found = np.maximum(found, (dropped + outside[start:][part]).max(axis=1))
        return found

    return np.sqrt(np.max(coordinates.collect("leading errors", largest), axis=0))


def energy_outside_corners(core: Array) -> Array:
    """Return at [i, j, ...] the squared norm of what lies outside ``core[:i + 1, :j + 1, ...]``.

    Only sums are formed: a difference would lose errors below the root of the precision.
    """
    inside, outside = abs2(core).astype(np.float64), np.zeros(core.shape)
    for mode in range(core.ndim):
        later = tuple(range(mode + 1, core.ndim))
        outside += _sums_after(inside.sum(axis=later, keepdims=True), mode)
        inside = inside.cumsum(axis=mode)
    return outside


def _sums_after(terms: Array, axis: int) -> Array:
    moved = np.moveaxis(terms, axis, 0)
    sums = np.zeros(moved.shape)
    sums[:-1] = np.cumsum(moved[:0:-1], axis=0, dtype=np.float64)[::-1]
    return np.moveaxis(sums, 0, axis)
