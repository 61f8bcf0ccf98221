"""The result of a pivoted QR factorisation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.arguments import check_flag
from .._inputs.axes import Kept
from .._inputs.operands import Operator
from .._runtime import Array, Indices, abbreviate, one_threaded_level, require_memory, warn
from .._runtime.blas import solve_triangular_in_place
from .._runtime.blocks import adjoint, multiply
from .._runtime.noise import long_sum_error, noise_floor
from .._runtime.powers import near_one, rescale
from ._certify.qr import householder_qr
from ._certify.scan import Certificate

_CLEAR = 1e3  # a residual that is so many times its own column's noise is none


@dataclass(frozen=True, eq=False)
class PivotedQR(Operator):
    """A truncated factorisation ``A[:, perm] ~ Q @ R``, which unpacks as ``Q, R, perm``.

    As a `LinearOperator` it stands for that approximation, with the columns in A's order.

    Attributes
    ----------
    Q : (d, k) ndarray
        Orthonormal columns.
    R : (k, n) ndarray, or a lazy Dask array for Dask input
        Upper trapezoidal.
    perm : (n,) ndarray of int
        The k pivots, then the other columns.
    rank, certificate, n_candidates, passes
        As in `Selection`. `qrcp` gives no certificate.
    """

    Q: Array
    R: Any
    perm: Indices
    rank: int
    certificate: Certificate | None
    n_candidates: int
    passes: int
    _axes: tuple[Kept, Kept] = (None, None)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.Q, self.R, self.perm))

    def __len__(self) -> int:
        return 3

    def __getitem__(self, key: int | slice) -> Any:
        return tuple(self)[key]

    def __repr__(self) -> str:
        return (
            f"PivotedQR(shape={(len(self.Q), len(self.perm))}, k={self.Q.shape[1]}, "
            f"rank={self.rank}, certificate={self.certificate})"
        )

    @one_threaded_level()
    def solve(self, B: ArrayLike, *, minimum_norm: bool = False) -> Array:
        """Return a least-squares solution of ``A @ X ~ B``.

        The basic solution fits B with the first `rank` pivot columns, and is zero for the others.
        If those span A, its residual is that of `numpy.linalg.lstsq`.

        Parameters
        ----------
        B : (d,) or (d, r) array_like
            If both A's rows and B's have labels, they are matched by those.
        minimum_norm : bool
            Return the shortest solution instead, as `lstsq` and the pseudoinverse do. If `k` or
            `rtol` stopped below A's rank, it is that of the approximation. A lazy R is computed.

        Examples
        --------
        >>> from seqrcs.core import qrcp
        >>> qrcp([[1, 2], [1, 2]]).solve([3, 5]).round(12).tolist()
        [0.0, 2.0]
        """
        rhs, rank = self._right_hand_side(B), self.rank
        dtype = np.result_type(self.Q, rhs)
        self._warn_of_units()
        self._warn_of_magnified_noise()
        columns = (rhs if rhs.ndim == 2 else rhs[:, None]).astype(dtype, copy=False)
        is_spread = check_flag("minimum_norm", minimum_norm) and 0 < rank < len(self.perm)
        rows, exponent = near_one(np.array(self.R[:rank, : None if is_spread else rank], dtype))
        weights = rescale(multiply(adjoint(self.Q[:, :rank]), columns), exponent)
        if is_spread:  # the shortest solution lies in the span of those rows
            Z, T = householder_qr(adjoint(rows))
            solve_triangular_in_place(adjoint(T), weights, lower=True)
            weights = Z @ weights
        else:
            solve_triangular_in_place(rows, weights, lower=False)
        X = np.zeros((len(self.perm), columns.shape[1]), dtype)
        X[self.perm[: len(weights)]] = weights
        return X if rhs.ndim == 2 else X[:, 0]

    @one_threaded_level()
    def null_space(self) -> Array:
        """Return n - `rank` orthonormal columns N that the first `rank` rows of R map to zero.

        If `rank` is A's, they span its null space, as those of `scipy.linalg.null_space` do. If
        `k` or `rtol` stopped the factorisation sooner, they span that of the approximation, and
        ``|A @ N|`` is at most its error. A lazy R is computed.
        """
        n, rank = len(self.perm), self.rank
        remedy = "pass fewer columns, or call lowrank, whose coefficients hold the same relations"
        if rank == n:
            return np.empty((n, 0), self.dtype)
        self._warn_of_units()
        require_memory("the null space and its workspace", (2 * n - rank, n), self.dtype, remedy)
        rows = near_one(np.asarray(self.R[:rank]))[0]
        return householder_qr(adjoint(rows), n)[0][np.argsort(self.perm), rank:]

    def _warn_of_units(self) -> None:
        """Report pivots past the rank that are noise only beside the longest column."""
        rank, k = self.rank, self.Q.shape[1]
        if rank == k:
            return
        columns = np.abs(np.asarray(self.R[:, rank:k]))
        columns /= np.maximum(columns.max(axis=0), np.finfo(columns.dtype).tiny)
        lost = columns[rank:].max(axis=0) > _CLEAR * noise_floor(rank, self.dtype)
        if lost.any():
            warn(
                f"the columns {abbreviate(self.perm[rank:k][lost])} count as rounding noise only "
                "because others are so much longer; if the columns have different units, divide "
                "each by its norm before factoring",
                UserWarning,
            )

    def _warn_of_magnified_noise(self) -> None:
        """Report pivots past the rank that are noise only by the size of their coefficients."""
        rank, k = self.rank, self.Q.shape[1]
        if not 0 < rank < k:
            return
        pivots = np.abs(np.asarray(self.R[:k, :k]).diagonal())
        floor = noise_floor(k, self.dtype) + long_sum_error(len(self.Q), self.dtype)
        if len(lost := self.perm[rank:k][pivots[rank:] > floor * pivots.max()]):
            warn(
                f"{self.dtype} cannot tell whether the columns {abbreviate(lost)} depend on the "
                "others, so the solution leaves them out; if A has full rank, it is far off, so "
                "factor A in higher precision",
                UserWarning,
            )

    def _factors(self) -> tuple[Array, Any]:
        return self.Q, self.R

    def _orders(self) -> tuple[slice, Indices]:
        return slice(None), self.perm
