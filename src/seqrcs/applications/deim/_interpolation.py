"""What `deim` and `pod_deim` return."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._inputs.arrays import finite_array, is_lazy
from ..._inputs.axes import Kept
from ..._inputs.labels import Choice, in_order
from ..._inputs.readers import storage_of
from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Indices, Matrix, abbreviate, one_threaded_level, tuning
from ..._runtime.blocks import adjoint
from ...core._internal import Certificate
from ._rows import rows_source


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Points at which to sample a field, and the map from the samples back to the field.

    Attributes
    ----------
    indices : (n_points,) ndarray of int
        Forced points, then the pivots, then any extra points from the most useful down.
    error_constant : float
        The norm of the map from a field to its interpolant, in the norm of `weights`. Without them
        it is ``|Q[indices]^+|_2`` for an orthonormal basis Q of U's span. In the same norm, the
        interpolation error is at most this times the best approximation error in that span.
    certificate : Certificate
        Of the first points that determine the basis, on its rows as weighted for the choice.
    basis : (n, m) matrix
        U. Beyond four million entries, or as a Dask array, it is not copied, so leave the original
        unchanged and its file open.
    singular_values : ndarray or None
        All of the snapshots' singular values, from `pod_deim`.
    labels, passes
        As in `Selection`.
    """

    indices: Indices
    error_constant: float
    certificate: Certificate
    basis: Any
    singular_values: Array | None
    labels: Any
    passes: int
    _sampled: Array | None = None  # U[indices]; absent from pickles of the first format
    _metric: Array | None = None  # W, or its diagonal, if the fit minimises |W residual|
    _axis: Kept = None  # of the points; absent from pickles of the first two formats

    def _choice(self) -> Choice:
        return Choice.of(self.indices, np.shape(self.basis)[0], self._axis, self.labels)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the entries of a basis that lives in a file, which may be gone on loading."""
        state = {name: value for name, value in vars(self).items() if name != "_inverse"}
        if storage_of(self.basis).elsewhere and not is_lazy(self.basis):
            state["basis"] = rows_of(rows_source(self.basis))
        return state

    def __repr__(self) -> str:
        modes = (self.basis if self._sampled is None else self._sampled).shape[1]
        return (
            f"Interpolation(indices={abbreviate(self.indices)}, modes={modes}, "
            f"error_constant={self.error_constant:.4g})"
        )

    def interpolate(self, values: ArrayLike) -> Any:
        """Return the field, or one field a column, that has these values at the points.

        With more points than modes it is the least-squares fit, in the norm of `weights`. It is NaN
        where the basis is, and lazy for a Dask basis. Labelled values are matched with `labels`,
        and may cover further points.
        """
        points = Choice.of(self.indices, None, self._axis, self.labels).axis
        values = in_order("values", values, 0, points, picks=True)
        samples, count = finite_array(values, "values"), len(self.indices)
        if samples.ndim not in (1, 2) or len(samples) != count:
            raise ValueError(
                f"values has shape {samples.shape}; pass field[indices], of shape ({count},) or "
                f"({count}, n_fields)"
            )
        columns = samples if samples.ndim == 2 else samples[:, None]
        inverse = self._inverse
        coefficients = inverse.stretch @ (inverse.rotation @ columns)
        fields = _combine(self.basis, coefficients.astype(np.result_type(inverse.dtype, samples)))
        return fields if samples.ndim == 2 else fields[:, 0]

    @cached_property
    def interpolation_matrix(self) -> Any:
        """The n x n_points matrix that `interpolate` applies, computed on first use."""
        inverse = self._inverse
        stretched = _combine(self.basis, inverse.stretch.astype(inverse.dtype))
        return _combine(stretched, inverse.rotation.astype(inverse.dtype))

    @cached_property
    def _inverse(self) -> "_Pseudoinverse":
        sampled = self._sampled
        if sampled is None:
            sampled = rows_of(rows_source(self.basis), self.indices)
        return _Pseudoinverse(sampled, self._metric)


class _Pseudoinverse:
    """``pinv(W sampled) W = stretch @ rotation``, from an SVD in double precision.

    Applied in turn, the factors are as accurate as a solve: the large columns of `stretch` meet
    only the small parts of a field. Their product would spread its rounding errors over all parts.
    """

    def __init__(self, sampled: Array, W: Array | None) -> None:
        is_complex = W is not None and W.dtype.kind == "c"
        self.dtype = np.result_type(sampled, np.complex64) if is_complex else sampled.dtype
        wide = weigh(W, sampled.astype(np.result_type(sampled, np.float64)))
        peaks = np.abs(wide).max(axis=0, initial=np.finfo(float).tiny)
        P, sigma, Vh = np.linalg.svd(wide / peaks, full_matrices=False)
        noise = sigma.max(initial=0) * np.finfo(self.dtype).eps
        self.is_singular = bool((sigma <= noise).any())
        self.rotation = adjoint(weigh(None if W is None else adjoint(W), P))
        self.stretch = adjoint(Vh) / np.maximum(sigma, noise) / peaks[:, None]


def weigh(W: Array | None, rows: Array) -> Array:
    """Return ``W @ rows``, where a vector stands for a diagonal and None for the identity."""
    if W is None:
        return rows
    return W @ rows if W.ndim == 2 else W[:, None] * rows


def rows_of(transposed: ColumnSource, indices: Indices | None = None) -> Array:
    """Return some rows of a basis, by default all."""
    return transposed.take(np.arange(transposed.shape[1]) if indices is None else indices).T


@one_threaded_level()
def _combine(basis: Matrix, coefficients: Array) -> Any:
    return rows_source(basis).project(coefficients.T).T


def own_copy_if_small(basis: Matrix, transposed: ColumnSource) -> Matrix:
    """Return the basis for a result to keep."""
    # A sparse array's size is its stored entries.
    if is_lazy(basis) or basis.size > tuning().kept_basis_entries:
        return basis
    if transposed.out_of_core or np.ma.isMaskedArray(basis):
        return rows_of(transposed)
    return basis.astype(transposed.dtype)
