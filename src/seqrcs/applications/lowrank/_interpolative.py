"""What `lowrank` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._inputs.arrays import is_dask
from ..._runtime.types import Indices
from ...core._results import Certificate, abbreviate
from ._factored import Factored


@dataclass(frozen=True, eq=False)
class InterpolativeDecomposition(Factored):
    """``A ~ A[:, indices] @ coefficients``, or by rows ``A ~ coefficients @ A[indices]``.

    It multiplies with ``@`` on either side, without forming the product.

    Attributes
    ----------
    indices : (k,) ndarray of int
    coefficients : ndarray, or a lazy Dask array for Dask input
        The least-squares coefficients on A itself.
    skeleton : ndarray, or a sparse array for sparse input
        The chosen columns or rows.
    by : {"columns", "rows"}
    rank : int
        How many of the indices are numerically independent.
    error : float
        The relative Frobenius error on A. For a `LinearOperator` it is estimated from 64 probes.
    certified_on : {"A", "sketch", None}
        The matrix on which no swap gains more than the requested f: A where that was measured to
        hold, else the range sketch. None if it holds on neither, and for the "error" objective.
    certificate : Certificate or None
        Measured on A itself, wherever the columns were chosen. None for a `LinearOperator` that
        was only probed.
    sketch_certificate : Certificate or None
        Measured on the range sketch, if the columns were chosen on one.
    labels : pandas.Index or None
    passes : int
        How many times the input was read, or a `LinearOperator` applied to a block.
    """

    indices: Indices
    coefficients: Any
    skeleton: Any
    by: str
    rank: int
    error: float
    certified_on: str | None
    certificate: Certificate | None
    sketch_certificate: Certificate | None
    labels: Any
    passes: int

    def __repr__(self) -> str:
        return (
            f"InterpolativeDecomposition({self.by}={abbreviate(self.indices)}, rank={self.rank}, "
            f"error={self.error:.4g}, certified_on={self.certified_on!r})"
        )

    def _factors(self) -> tuple[Any, Any]:
        pair = (self.skeleton, self.coefficients)
        return pair if self.by == "columns" else pair[::-1]

    def to_scipy(self) -> tuple[Indices, Any]:
        """Return ``(idx, proj)`` as `scipy.linalg.interpolative` has it; by rows, that of A.T."""
        coefficients = self.coefficients if self.by == "columns" else self.coefficients.T
        if is_dask(coefficients):
            raise TypeError("to_scipy would load the lazy coefficients; compute them yourself")
        others = np.delete(np.arange(coefficients.shape[1]), self.indices)
        return np.concatenate([self.indices, others]), coefficients[:, others]
