"""LAPACK's pivoted QR at its best, and the errors by which selections are compared."""

import ctypes
import warnings
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.linalg
from threadpoolctl import ThreadpoolController

from _harness import timed_peer

_UNBLOCKED = 128  # up to this size, both of LAPACK's routines take one pivot at a time


def fortran_copy(A: np.ndarray) -> Callable[[], np.ndarray]:
    """Return a setup that hands LAPACK a copy to overwrite, outside the timer."""
    return lambda: np.array(A, order="F")


def scipy_pivots(A: np.ndarray, overwrite: bool = False) -> np.ndarray:
    """Return the permutation of `scipy.linalg.qr`."""
    return scipy.linalg.qr(A, overwrite, mode="r", pivoting=True, check_finite=False)[1]


def timed_scipy(A: np.ndarray, budget: float = 1.0) -> tuple[float, np.ndarray]:
    """Time `scipy_pivots` in place, in Fortran order, without the check for NaN."""
    return timed_peer(lambda F: scipy_pivots(F, True), fortran_copy(A), budget)


def timed_geqp3rk(A: np.ndarray, k: int, budget: float = 1.0) -> tuple[float, np.ndarray] | None:
    """Time LAPACK's truncated dgeqp3rk, if SciPy's BLAS exports it."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    found = [getattr(library.dynlib, "scipy_dgeqp3rk_", None) for library in libraries]
    routine = next(filter(None, found), None)
    if routine is None:
        return None
    d, n = A.shape

    def call(F: np.ndarray, work: np.ndarray, lwork: int) -> np.ndarray:
        def integer(value: int = 0) -> Any:
            return np.array([value], np.int32)

        pivots, info, unused = np.zeros(n, np.int32), integer(), np.array([-1.0])
        arguments = [
            *map(integer, (d, n, 0, k)), unused, unused, F, integer(d), integer(),
            np.zeros(1), np.zeros(1), pivots, np.zeros(min(d, n)), work, integer(lwork),
            np.zeros(n, np.int32), info,
        ]  # fmt: skip
        routine(*(ctypes.c_void_p(argument.ctypes.data) for argument in arguments))
        if info[0]:
            raise RuntimeError(f"dgeqp3rk returned info={info[0]}")
        return pivots - 1

    query = np.zeros(1)
    call(A, query, -1)
    work = np.zeros(int(query[0]))
    return timed_peer(lambda F: call(F, work, len(work)), fortran_copy(A), budget)


def timed_geqp3(A: np.ndarray, budget: float = 1.0) -> tuple[float, np.ndarray]:
    """Time LAPACK's complete pivoted QR in place, without forming R."""
    geqp3 = scipy.linalg.get_lapack_funcs("geqp3", [A])
    call = partial(geqp3, lwork=int(geqp3(A, lwork=-1)[3][0].real), overwrite_a=True)
    return timed_peer(lambda F: call(F)[1] - 1, fortran_copy(A), budget)


def timed_lapack(A: np.ndarray, k: int, budget: float = 1.0) -> tuple[float, np.ndarray]:
    """Time LAPACK's first k pivots, by the faster of the truncated and the complete routine.

    The complete one can win long before the last pivot, as only it works in blocks in some builds.
    """
    size = min(A.shape)
    truncated = timed_geqp3rk(A, k, budget) if k < size and A.dtype == np.float64 else None
    if truncated is None:
        if k < size:
            warnings.warn("dgeqp3rk is missing, so the peer is not truncated", stacklevel=1)
        return timed_geqp3(A, budget)
    if size <= _UNBLOCKED or 5 * k < size:
        return truncated
    return min(truncated, timed_geqp3(A, budget), key=itemgetter(0))


def row_factor(A: np.ndarray) -> np.ndarray:
    """Return a small F with ``F F^H = A A^H``, which has the same projection errors as A."""
    wide = np.result_type(A, np.float64)
    R = np.empty((0, len(A)), wide)
    for start in range(0, A.shape[1], 20_000):
        R = np.linalg.qr(np.vstack([R, A[:, start : start + 20_000].T]), mode="r")
    return R.T


def forward_error(A: np.ndarray, k: int) -> float:
    """Return the relative error of forward selection among all columns."""
    left = np.linalg.qr(A, mode="r") if len(A) > A.shape[1] else A.copy()
    target = np.linalg.qr(left.T, mode="r").T
    products = target.T @ left
    for _ in range(k):
        squares = np.einsum("ij,ij->j", left, left)
        gains = np.einsum("ij,ij->j", products, products)
        best = (gains / np.maximum(squares, 1e-12 * squares.max())).argmax()
        q = left[:, best] / np.sqrt(squares[best])
        row, weights = q @ left, q @ target
        left -= np.outer(q, row)
        target -= np.outer(q, weights)
        products -= np.outer(weights, row)
    return float(np.linalg.norm(left) / np.linalg.norm(A))


def projection_error(factor: np.ndarray, columns: np.ndarray, norm: Any = "fro") -> float:
    """Return the relative error of projecting A, or its `row_factor`, onto some columns."""
    Q = np.linalg.qr(columns.astype(factor.dtype))[0]
    residual = factor - Q @ (Q.conj().T @ factor)
    return float(np.linalg.norm(residual, norm) / np.linalg.norm(factor, norm))
