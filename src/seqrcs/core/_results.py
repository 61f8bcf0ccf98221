"""What the core returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .._runtime.types import Array, Indices
from .._runtime.warnings import warn
from ._certify.scan import Scan


@dataclass(frozen=True)
class Certificate:
    """Measured proof of how good a selection C of k columns is.

    Attributes
    ----------
    f : float
        The largest factor by which one allowed swap would raise the volume of C. It also bounds
        every entry of ``C^+ A`` that such a swap concerns.
    rho : float
        ``sqrt(1 + f**2 k (n - k))``. For every i and j, ``sigma_i(A) <= rho * sigma_i(C)`` and
        ``sigma_j(A - C C^+ A) <= rho * sigma_(k+j)(A)`` (Gu and Eisenstat, SISC 17, 1996). With
        forced or excluded columns it uses the largest score of any swap, so that it still holds.
    residual : float
        ``|A - C C^+ A|_F / |A|_F``.
    exact : bool
        False if short columns were bounded by their norms and not scored. The three figures are
        then true upper bounds; `certify` gives the exact ones.
    """

    f: float
    rho: float
    residual: float
    exact: bool = True

    def __repr__(self) -> str:
        sign = "=" if self.exact else "<="
        return (
            f"Certificate(f{sign}{self.f:.4g}, rho{sign}{self.rho:.4g}, "
            f"residual{sign}{self.residual:.4g})"
        )


def certificate_from(found: Scan, rank: int, n: int, energy: float) -> Certificate:
    """Turn a scan of a matrix with the squared norm `energy` into a certificate."""
    rho = math.hypot(1, found.f_unrestricted * math.sqrt(rank * (n - rank)))
    residual = min(math.sqrt(found.residual_energy / energy), 1.0) if energy else 0.0
    return Certificate(float(found.f), rho, residual, found.exact)


def read_only(array: Any) -> Any:
    """Protect an array that a result owns, and that its other figures depend on."""
    if hasattr(array, "setflags"):
        array.setflags(write=False)
    return array


def abbreviate(indices: Indices) -> str:
    """Format indices for a short repr."""
    shown = ", ".join(map(str, indices[:6].tolist()))
    return f"[{shown}]" if len(indices) <= 6 else f"[{shown}, ... {len(indices)} in all]"


@dataclass(frozen=True, eq=False)
class Selection:
    """The columns that `select_columns` chose.

    Attributes
    ----------
    indices : ndarray of int
        Distinct column positions in pivot order, forced ones first.
    rank : int
        How many of them are numerically independent. `independent` lists them.
    certificate : Certificate or None
        None if ``certify=False``.
    n_candidates : int
        The columns proposed for the second stage, the paper's p.
    labels : pandas.Index or None
        The chosen columns' labels, if the input had any.
    passes : int
        How many times the input was read.
    """

    indices: Indices
    rank: int
    certificate: Certificate | None
    n_candidates: int
    labels: Any
    passes: int
    _independent: Indices | None = None  # absent from pickles of the first format

    @property
    def independent(self) -> Indices:
        """The `rank` indices that the certificate covers: no padding, no dependent forced ones."""
        if self._independent is not None:
            return self._independent
        if self.rank < len(self.indices):
            warn(
                "this selection was stored without its independent columns, so these are its "
                "first `rank` indices; if it has forced columns that may depend on each other, "
                "select again",
                UserWarning,
            )
        return self.indices[: self.rank]

    def __repr__(self) -> str:
        return (
            f"Selection(indices={abbreviate(self.indices)}, rank={self.rank}, "
            f"certificate={self.certificate})"
        )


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
