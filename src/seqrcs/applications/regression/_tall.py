"""Decide the columns of a tall X on a triangular F with ``F^H F = X^H X``, in few passes.

As on the core's tall route, F comes from the Gram matrix of W = X V, whose errors are relative to
W's column norms. At first V = I. Where a verdict or a relation lacks digits, V puts the residuals
of the doubtful columns in their place. Here the order of the columns matters, so V is triangular
and Cholesky's method takes a shift in place of pivots (Fukaya et al.'s shifted CholeskyQR).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import NO_INDICES, Array, Block, Indices
from ..._runtime.blas import lapack, solve_triangular_in_place, subtract_product
from ..._runtime.blocks import adjoint, multiply, squared_norms
from ..._runtime.noise import SUM_ERROR, eps, magnified_floor
from ...core._internal import sum_over_chunks, triangular_factor
from ._elimination import Elimination, Rule

_REFINEMENTS = 4  # each gains up to seven digits
_HARMLESS = 1e3  # terms this much longer than their sum leave its square half of its digits
_EXACT = 1e-6  # a doubt of this share of a residual changes it in the twelfth digit


def eliminate_tall(rows: ColumnSource, G: Array, weights: Array, rule: Rule) -> Elimination:
    """Decide the columns of ``rows.T * weights``, whose Gram matrix is G."""
    basis, products = _Residuals(NO_INDICES, G[:, :0]), G[:0]
    for refinements in range(_REFINEMENTS + 1):
        F, doubt = basis.factor(G, products)
        found = Elimination(F, rule, is_triangular=True)
        is_doubtful = ~found.is_kept | (found.terms > _HARMLESS * found.residuals)
        doubtful = np.flatnonzero(is_doubtful & (weights > 0))
        V = found.combinations(doubtful)
        if _is_sure(found, doubtful, np.sqrt(squared_norms(doubt * basis.coordinates(V)))):
            return found
        del F, found
        if refinements < _REFINEMENTS:
            basis = _Residuals(doubtful, V)
            products = basis.products(rows, weights)
    R = np.asfortranarray(triangular_factor(rows) * weights)
    return Elimination(R, rule, is_triangular=True)


def _is_sure(found: Elimination, columns: Indices, doubts: Array) -> bool:
    """Tell whether the kept columns stay above their limits, and the relations hold to rounding."""
    residuals, limits = found.residuals[columns], found.limits(columns)
    is_clear = (4 * doubts) ** 2 + np.minimum(limits, 1) ** 2 < residuals**2
    is_noise = doubts <= magnified_floor(found.rank, found.terms[columns], np.float64) / 2
    is_sure = np.where(found.is_kept[columns], is_clear, is_noise)
    return bool((is_sure | (doubts <= _EXACT * residuals)).all())


@dataclass(frozen=True, eq=False)
class _Residuals:
    """The columns in which the unit upper triangular V differs from the identity."""

    changed: Indices
    columns: Array

    def products(self, rows: ColumnSource, weights: Array) -> Array:
        """Return the changed rows of ``W^H W``, from one pass."""
        changed, left = self.changed, np.ascontiguousarray(self.columns.T * weights)

        def term(chunk: Block) -> Array:
            residuals = multiply(left, chunk)
            products = multiply(residuals.conj(), chunk.T)
            products[:, changed] = multiply(residuals.conj(), residuals.T)
            return products

        scales = weights.copy()
        scales[changed] = 1
        return sum_over_chunks(rows, "refine", term, (len(changed), len(weights))) * scales

    def factor(self, G: Array, products: Array) -> tuple[Array, Array]:
        """Return F, and a column D for which |F v|^2 errs by about ``|D * coordinates(v)|^2``."""
        squares = G.diagonal().real.copy()
        squares[self.changed] = products[np.arange(len(products)), self.changed].real
        # A residual far below the rounding errors could have underflowed.
        norms = np.sqrt(np.maximum(squares, eps(np.float64) ** 4))
        F, shift = np.empty(G.shape, G.dtype, order="F"), SUM_ERROR * eps(np.float64)
        while True:
            F[:] = G
            F[self.changed], F[:, self.changed] = products, adjoint(products)
            np.fill_diagonal(F, (1 + shift) * norms**2)
            F, failed = lapack("potrf", F.dtype)(F, overwrite_a=True)
            # But for rounding errors, every squared pivot would be at least the shift.
            if not failed and (F.diagonal().real >= math.sqrt(shift / 2) * norms).all():
                break
            shift *= 16
        F[:, G.diagonal() == 0] = 0
        changed, F[:, self.changed] = F[:, self.changed], 0
        subtract_product(changed, F, self.columns)
        solve_triangular_in_place(self.columns[self.changed].T, changed.T, lower=True, unit=True)
        F[:, self.changed] = changed
        return F, math.sqrt(shift) * norms[:, None]

    def coordinates(self, combinations: Array) -> Array:
        """Return ``V^-1 @ combinations``: the same vectors as combinations of W's columns."""
        on_changed = combinations[self.changed]
        solve_triangular_in_place(self.columns[self.changed], on_changed, lower=False, unit=True)
        coordinates = combinations - self.columns @ on_changed
        coordinates[self.changed] = on_changed
        return coordinates
