"""Gu and Eisenstat's interchanges, each an O(d p) update of the factors."""

import math

import numpy as np

from ._basis import Basis
from ._blas import subtract_product
from ._blocks import abs2, adjoint, squared_norms
from ._pivot_kernels import largest_scores
from ._types import Array, Indices

_REFACTOR_GAIN = 1e3  # an update with a larger gain cancels that many digits


class Tableau:
    """The factors R11^-1 R12, R22 and R11^-1 of p columns.

    Scores do not depend on the orthonormal bases in which R22 and R11^-1 are written. So the
    rotations that would keep R11 triangular are left out, and a swap is one update of each factor.
    """

    def __init__(self, columns: Array, basis: Basis) -> None:
        coordinates = adjoint(basis.Q) @ columns
        self.X = basis.inverse @ coordinates
        self.inverse = np.array(basis.inverse, order="C")
        if basis.complement is None:
            self.residuals = columns - basis.Q @ coordinates
        else:
            self.residuals = adjoint(basis.complement) @ columns

    def best_swap(self, chosen: Indices, n_forced: int) -> tuple[int, int, float]:
        """Return the position that leaves, the column that enters, and the gain in volume."""
        X, omega2 = self.X[n_forced:], squared_norms(self.inverse[n_forced:].T)
        gamma2 = squared_norms(self.residuals)
        scores = np.empty_like(gamma2)
        largest_scores(X, omega2, gamma2, scores)
        scores[chosen] = 0
        j = int(scores.argmax())
        return (
            n_forced + int((abs2(X[:, j]) + omega2 * gamma2[j]).argmax()),
            j,
            math.sqrt(scores[j]),
        )

    def swap(self, i: int, j: int) -> None:
        """Replace the chosen column at position i by column j."""
        X, inverse, residuals = self.X, self.inverse, self.residuals
        omega, gamma = np.linalg.norm(inverse[i]), np.linalg.norm(residuals[:, j])
        # The span turns within one plane: that of v, which only the leaving column provides, and
        # u, the entering column's residual. Each column has the coordinates (t, z) in that plane.
        u = residuals[:, j] / gamma if gamma else residuals[:, j]
        t, z = X[i] / omega, u.conj() @ residuals
        length = np.hypot(abs(t[j]), gamma)
        cosine, sine = t[j] / length, gamma / length
        new_row = (cosine.conjugate() * t + sine * z) / length
        subtract_product(residuals, u[:, None], (z - (cosine * z - sine * t))[None])

        v = inverse[i] / omega
        leaving = inverse @ v.conj() / omega  # re-expresses each column without the one that leaves
        entering = X[:, j] - leaving * X[i, j]
        weights = np.stack([leaving, entering], axis=1)
        subtract_product(X, weights, np.stack([X[i], new_row]))
        subtract_product(inverse, weights, np.stack([inverse[i], v / length]))
        X[i], inverse[i] = new_row, v / length


def swap_down(columns: Array, basis: Basis, n_forced: int, bound: float) -> Indices:
    """Swap until no score exceeds `bound`, or until the factors need computing afresh."""
    chosen = basis.indices.copy()
    if basis.rank in (n_forced, columns.shape[1]):
        return chosen
    tableau = Tableau(columns, basis)
    for _ in range(8 * basis.rank + 32):
        i, j, gain = tableau.best_swap(chosen, n_forced)
        if not gain > bound:
            break
        chosen[i] = j
        if gain > _REFACTOR_GAIN:
            break
        tableau.swap(i, j)
    return chosen
