"""Gu and Eisenstat's interchanges, each an O(d p) update of the factors."""

import math
from typing import Self

import numpy as np

from ..._runtime import Array, Indices, kernel
from ..._runtime.blocks import abs2, adjoint
from ..._runtime.narrow import column_norms
from .._certify.basis import Basis
from .._certify.kernels import largest_scores
from .ties import first_of_largest

_REFACTOR_GAIN = 1e3  # an update with a larger gain cancels that many digits


class Tableau:
    """The factors R11^-1 R12, R22 and R11^-1 of p columns.

    Scores do not depend on the orthonormal bases in which R22 and R11^-1 are written. So the
    rotations that would keep R11 triangular are left out, and a swap is one update of each factor.
    """

    def __init__(self, X: Array, inverse: Array, residuals: Array) -> None:
        self.X, self.inverse, self.residuals = X, np.array(inverse, order="C"), residuals

    @classmethod
    def of(cls, columns: Array, basis: Basis) -> Self:
        """Express columns in a basis."""
        coordinates = adjoint(basis.Q) @ columns
        residuals = np.subtract(columns, basis.Q @ coordinates, order="C")
        return cls(basis.coefficients(coordinates), basis.inverse, residuals)

    def best_swap(self, chosen: Indices, n_forced: int) -> tuple[int, int, float]:
        """Return the position that leaves, the column that enters, and the gain in volume."""
        X, omega2 = self.X[n_forced:], column_norms(self.inverse[n_forced:].T)
        gamma2 = column_norms(self.residuals)
        scores = np.empty_like(gamma2)
        largest_scores(X, omega2, gamma2, scores)
        scores[chosen] = 0
        j = first_of_largest(scores)
        i = first_of_largest(abs2(X[:, j]) + omega2 * gamma2[j])
        return n_forced + i, j, math.sqrt(scores.max())

    def swap(self, i: int, j: int) -> None:
        """Replace the chosen column at position i by column j."""
        _interchange(self.X, self.inverse, self.residuals, i, j)

    def swap_down(self, chosen: Indices, n_forced: int, bound: float) -> tuple[Indices, bool]:
        """Swap until no score exceeds `bound`; tell whether that came before the digits ran out."""
        chosen = chosen.copy()
        for _ in range(8 * len(chosen) + 32 if len(chosen) > n_forced else 0):
            i, j, gain = self.best_swap(chosen, n_forced)
            if not gain > bound:
                return chosen, True
            chosen[i] = j
            if gain > _REFACTOR_GAIN:
                break
            self.swap(i, j)
        return chosen, False


@kernel
def _interchange(X: Array, inverse: Array, residuals: Array, i: int, j: int) -> None:
    (k, p), zero = X.shape, X.dtype.type(0)
    omega = gamma = zero.real
    for c in range(k):
        omega += (inverse[i, c] * inverse[i, c].conjugate()).real
    for r in range(len(residuals)):
        gamma += (residuals[r, j] * residuals[r, j].conjugate()).real
    omega, gamma = np.sqrt(omega), np.sqrt(gamma)
    # The span turns within one plane: that of v, which only the leaving column provides, and u,
    # the entering column's residual. Each column has the coordinates (t, z) in that plane.
    z, new_row = np.zeros(p, X.dtype), np.zeros(p, X.dtype)
    for r in range(len(residuals) if gamma else 0):
        u = residuals[r, j] / gamma
        for c in range(p):
            z[c] += u.conjugate() * residuals[r, c]
    length = np.hypot(abs(X[i, j]) / omega, gamma)
    cosine, sine = X[i, j] / omega / length, gamma / length
    for c in range(p):
        t = X[i, c] / omega
        new_row[c] = (cosine.conjugate() * t + sine * z[c]) / length
        z[c] -= cosine * z[c] - sine * t
    for r in range(len(residuals) if gamma else 0):
        u = residuals[r, j] / gamma
        for c in range(p):
            residuals[r, c] -= u * z[c]

    for r in range(k):
        if r != i:
            leaving = zero  # re-expresses each column without the one that leaves
            for c in range(k):
                leaving += inverse[r, c] * (inverse[i, c].conjugate() / omega)
            leaving /= omega
            entering = X[r, j] - leaving * X[i, j]
            row, old_row = X[r], X[i]
            for c in range(p):
                row[c] -= leaving * old_row[c] + entering * new_row[c]
            weight = leaving + entering / (omega * length)
            for c in range(k):
                inverse[r, c] -= weight * inverse[i, c]
    for c in range(p):
        X[i, c] = new_row[c]
    for c in range(k):
        inverse[i, c] /= omega * length
