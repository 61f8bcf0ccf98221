"""The result of a pivoted QR factorisation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .._runtime import Array, Indices
from ._certify.scan import Certificate


@dataclass(frozen=True, eq=False)
class PivotedQR:
    """A truncated factorisation ``A[:, perm] ~ Q @ R``, which unpacks as ``Q, R, perm``.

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

    def __iter__(self) -> Iterator[Any]:
        return iter((self.Q, self.R, self.perm))

    def __repr__(self) -> str:
        return (
            f"PivotedQR(shape={(len(self.Q), len(self.perm))}, k={self.Q.shape[1]}, "
            f"rank={self.rank}, certificate={self.certificate})"
        )
