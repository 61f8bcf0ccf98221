"""What `pivoted_cholesky` returns, and its shifted solve."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._inputs.arguments import check_real
from ..._inputs.axes import Kept, kept, restored
from ..._inputs.labels import Choice
from ..._inputs.operands import right_hand_side
from ..._inputs.sources import DenseSource
from ..._runtime import Array, Indices, abbreviate, one_threaded_level, warn
from ..._runtime.blocks import adjoint, ranges, whole_pieces
from ..._runtime.lazy import lazy
from ..._runtime.noise import eps
from ...core._internal import Certificate, gram


@dataclass(frozen=True, eq=False)
class PivotedCholesky:
    """The landmarks that `pivoted_cholesky` chose, with ``K ~ factor @ factor.conj().T``.

    Attributes
    ----------
    indices : ndarray of int
        The landmarks in pivot order, forced ones first.
    factor : (n, rank) ndarray
        It reproduces K's rows and columns at the landmarks. Without `include`,
        ``factor[indices]`` is lower triangular.
    residuals : (n,) ndarray
        The diagonal of the error. No entry of the error exceeds the largest of them.
    error : float
        The trace of the error, over K's.
    entries : int
        How many entries of K were asked for, besides the diagonal.
    certificate : Certificate or None
        That of these columns of any A with ``A^H A = K``. None if ``certify=False``.
    labels : pandas.Index or None
        The landmarks' labels, if K or `diagonal` had any.
    """

    indices: Indices
    factor: Array
    residuals: Array
    error: float
    entries: int
    certificate: Certificate | None
    labels: Any
    _axis: Kept

    @property
    def rank(self) -> int:
        """The number of landmarks, less any forced ones that the others explain."""
        return int(self.factor.shape[1])

    def solve(self, B: ArrayLike, shift: float) -> Array:
        """Return ``(factor @ factor.conj().T + shift * I)^-1 @ B``, for a positive shift.

        The first call takes about as long as the factorisation. Later ones, with any shift, read
        the factor twice.

        Warns
        -----
        RuntimeWarning
            If the shift is so small that rounding errors leave the result under two digits.
        """
        if not 0 < (shift := check_real("shift", shift)) < math.inf:
            raise ValueError(f"shift={shift} must be positive and finite; pass the noise variance")
        F, B = self.factor, right_hand_side(B, len(self.factor), self._axis)
        dtype, (values, vectors) = np.result_type(F, B), self._spectrum
        if eps(dtype) * (largest := values.max(initial=0)) > shift / 100:
            warn(
                f"shift={shift:g} is {shift / largest:.1g} times the largest eigenvalue, too "
                f"little for {dtype} to solve accurately; raise it, or use double precision"
            )
        # A factor of a narrower type than B is converted a few rows at a time.
        parts = list(
            ranges(len(F), max(len(F), 1) if F.dtype == dtype else whole_pieces(self.rank))
        )
        coordinates = np.zeros((self.rank, *B.shape[1:]), np.result_type(dtype, np.float64))
        for part in parts:
            coordinates += (B[part].conj().T @ F[part]).conj().T
        along = (adjoint(vectors) @ coordinates).T / (values + shift)
        weights, solution = (vectors @ along.T).astype(dtype), B.astype(dtype)
        for part in parts:
            solution[part] -= F[part] @ weights
        return solution / shift

    @lazy
    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenpairs of ``F^H F``, in double precision."""
        if not self.rank:
            return np.empty(0), np.empty((0, 0))
        with one_threaded_level():
            products = gram(DenseSource(self.factor.T)).conj()
        values, vectors = np.linalg.eigh(products)  # SciPy 1.13's "evd" fails at size 1
        return np.maximum(values, 0), vectors

    def _choice(self) -> Choice:
        axis = kept(restored(self._axis), self.indices)
        return Choice.of(self.indices, len(self.factor), axis, self.labels)

    def __repr__(self) -> str:
        return (
            f"PivotedCholesky(indices={abbreviate(self.indices)}, rank={self.rank}, "
            f"error={self.error:.4g}, certificate={self.certificate})"
        )
