"""Solve with a Hermitian matrix of about unit diagonal, and check that it is positive definite."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn, TypeAlias

import numpy as np
import scipy.linalg

from ..._inputs.readers import storage_of
from ..._runtime import Array
from ..._runtime.noise import eps

Solver: TypeAlias = Callable[[Array], Array]

_RESIDUAL = 1e-10  # relative, at which conjugate gradients stop
_NOISE = 4 * eps(np.float64)  # an eigenvalue below this is positive only by rounding
_FEW_STEPS = 100  # enough for a mass matrix, whose diagonal preconditions it on any mesh
_SOLVES = 30  # a usual number of points, each of which takes a solve
_FACTOR_COST = 10  # of a sparse factorisation, over the cube of the bandwidth
_STEPS_PER_UNKNOWN = 10  # rounding delays conjugate gradients beyond their n steps


def raise_indefinite(reason: str = "is singular or indefinite") -> NoReturn:
    """Raise the error, a ValueError, for a matrix that is no inner product."""
    raise np.linalg.LinAlgError(
        f"weights {reason}, so it defines no norm; pass a Hermitian positive definite matrix, "
        "such as a mass matrix or its sum with a stiffness matrix"
    )


def definite_solver(A: Any) -> Solver:
    """Return a solver for a dense matrix, a sparse one or a LinearOperator."""
    n = A.shape[0]
    probe = np.random.default_rng(0).standard_normal(n).astype(A.dtype)
    if isinstance(A, np.ndarray):
        solve, solution = _dense_solver(A), None
    else:
        # While all curvatures are positive, conjugate gradients cannot shrink the residual along
        # an eigenvalue <= 0. So their convergence on a random vector shows that there is none.
        solve, is_sparse = partial(_iterate_to_the_end, A), storage_of(A).is_sparse
        solution = _iterate(A, probe, _steps_worth_a_factor(A)) if is_sparse else solve(probe)
        if solution is None:
            solve = _sparse_solver(A)
    if solution is None:
        solution = solve(probe)
    _check_curvature(solution, probe)  # one step of inverse iteration finds a null vector
    return solve


def _check_curvature(vector: Array, image: Array) -> None:
    if not np.vdot(vector, image).real >= _NOISE * np.vdot(vector, vector).real:
        raise_indefinite()


def _dense_solver(A: Array) -> Solver:
    factor, info = scipy.linalg.get_lapack_funcs("potrf", (A,))(A)
    if info:
        raise_indefinite()
    return partial(scipy.linalg.cho_solve, (factor, False), check_finite=False)


def _sparse_solver(A: Any) -> Solver:
    """Eliminate along the diagonal, so that the pivots have the signs of the eigenvalues."""
    from scipy.sparse.linalg import splu

    try:
        lu = splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        raise_indefinite()
    if (lu.perm_r != lu.perm_c).any() or (lu.U.diagonal().real <= 0).any():
        raise_indefinite()
    return lu.solve


def _steps_worth_a_factor(A: Any) -> int:
    """Return how many steps for each solve cost as much as a sparse factorisation.

    That grows with the cube of the mesh's cross-section, which the bandwidth measures:
    little for a line or a surface, and far more than any iteration for a large volume.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    places = np.argsort(reverse_cuthill_mckee(A, symmetric_mode=True))
    bandwidth = int((np.maximum.reduceat(places[A.indices], A.indptr[:-1]) - places).max())
    return max(_FEW_STEPS, min(_FACTOR_COST * bandwidth**3 // (_SOLVES * A.nnz), A.shape[0]))


def _iterate(A: Any, right: Array, steps: int) -> Array | None:
    from scipy.sparse.linalg import LinearOperator, cg

    def product(direction: Array) -> Array:
        image = A @ direction
        _check_curvature(direction, image)
        return image

    operator = LinearOperator(A.shape, product, dtype=A.dtype)
    solution, info = cg(operator, right, rtol=_RESIDUAL, maxiter=steps)
    return None if info else solution


def _iterate_to_the_end(A: Any, right: Array) -> Array:
    solution = _iterate(A, right, _FEW_STEPS + _STEPS_PER_UNKNOWN * len(right))
    if solution is None:
        raise_indefinite("is singular, or too nearly so for conjugate gradients")
    return solution
