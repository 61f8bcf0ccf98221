"""Interpolation points for a basis: DEIM and sensor placement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from ..._inputs.arguments import check_count, check_f, check_real, check_rng
from ..._inputs.arrays import finite_array, is_dask, is_stored, unwrap
from ..._inputs.labels import labels_at, matrix_axis
from ..._inputs.point_arguments import check_amounts, check_constraints
from ..._inputs.sources import ColumnSource, DerivedSource, as_source, rescale
from ..._runtime.blocks import adjoint, real_dtype, squared_norms
from ..._runtime.threads import one_threaded_level
from ..._runtime.types import Array, Indices, Matrix, Seed
from ..._runtime.warnings import warn
from ...core._driver import Request, choose
from ...core._results import Certificate, abbreviate, read_only
from ...core._search.oversampling import add_columns
from ...core._sketch.embeddings import Embedding, check_embedding
from ...core._sketch.row_space import row_factor, singular_pairs

__all__ = ["deim", "pod_deim"]

_COPY_ENTRIES = 2**22  # a basis up to this size is copied into the result


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Points at which to sample a field, and the map from the samples back to the field.

    Attributes
    ----------
    indices : (n_points,) ndarray of int
        Forced points, then the pivots, then any extra points from the most useful down.
    error_constant : float
        ``|Q[indices]^+|_2`` for an orthonormal basis Q of U's span. The interpolation error is at
        most this times the best approximation error in that span.
    certificate : Certificate
        Of the first points that determine the basis, on its cost-weighted rows.
    basis : (n, m) matrix
        U. Beyond four million entries, or as a Dask array, it is not copied, so leave the original
        unchanged and its file open.
    singular_values : ndarray or None
        All of the snapshots' singular values, from `pod_deim`.
    labels : pandas.Index or None
    passes : int
        How many times the input was read.
    """

    indices: Indices
    error_constant: float
    certificate: Certificate
    basis: Any
    singular_values: Array | None
    labels: Any
    passes: int
    _sampled: Array | None = None  # U[indices]; absent from pickles of the first format

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the entries of a basis that lives in a file, which may be gone on loading."""
        state = {name: value for name, value in vars(self).items() if name != "_inverse"}
        if is_stored(self.basis):
            state["basis"] = _rows(as_source(self.basis, "U", transposed=True))
        return state

    def __repr__(self) -> str:
        modes = (self.basis if self._sampled is None else self._sampled).shape[1]
        return (
            f"Interpolation(indices={abbreviate(self.indices)}, modes={modes}, "
            f"error_constant={self.error_constant:.4g})"
        )

    def interpolate(self, values: ArrayLike) -> Any:
        """Return the field, or one field a column, that has these values at the points.

        With more points than modes it is the least-squares fit. For a Dask basis it is lazy.
        """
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
        """The n x n_points matrix ``U @ pinv(U[indices])``, computed on first use."""
        inverse = self._inverse
        stretched = _combine(self.basis, inverse.stretch.astype(inverse.dtype))
        return _combine(stretched, inverse.rotation.astype(inverse.dtype))

    @cached_property
    def _inverse(self) -> "_Pseudoinverse":
        if self._sampled is None:
            return _Pseudoinverse(_rows(as_source(self.basis, "U", transposed=True), self.indices))
        return _Pseudoinverse(self._sampled)


class _Pseudoinverse:
    """``pinv(sampled) = stretch @ rotation``, from an SVD in double precision.

    Applied in turn, the factors are as accurate as a solve: the large columns of `stretch` meet
    only the small parts of a field. Their product would spread its rounding errors over all parts.
    """

    def __init__(self, sampled: Array) -> None:
        self.dtype = sampled.dtype
        wide = sampled.astype(np.result_type(sampled, np.float64))
        peaks = np.abs(wide).max(axis=0, initial=np.finfo(float).tiny)
        P, sigma, Vh = np.linalg.svd(wide / peaks, full_matrices=False)
        noise = sigma.max(initial=0) * np.finfo(self.dtype).eps
        self.is_singular = bool((sigma <= noise).any())
        self.rotation = adjoint(P)
        self.stretch = adjoint(Vh) / np.maximum(sigma, noise) / peaks[:, None]


def _rows(transposed: ColumnSource, indices: Indices | None = None) -> Array:
    return transposed.take(np.arange(transposed.shape[1]) if indices is None else indices).T


@one_threaded_level()
def _combine(basis: Matrix, coefficients: Array) -> Any:
    return as_source(basis, "U", transposed=True).project(coefficients.T).T


@one_threaded_level()
def deim(
    U: Matrix,
    n_points: int | None = None,
    *,
    f: float = 1.05,
    include: Any = (),
    exclude: Any = (),
    costs: ArrayLike | None = None,
    embedding: Embedding | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> Interpolation:
    """Choose the rows at which to sample fields that lie near the span of U.

    The first m points have nearly maximal volume, so that without constraints the error constant
    is at most ``sqrt(1 + f**2 m (n - m))`` (Drmac and Saibaba, SIMAX 39, 2018). Further points are
    added one by one to lower that constant.

    Parameters
    ----------
    U : (n, m) array_like, sparse matrix, HDF5 dataset, Zarr or Dask array
        Independent columns. They need not be orthonormal: only their span matters.
    n_points : int, optional
        At least m. The default is the fewest that determine the basis and hold all of `include`.
    f : float
        No swap of one point raises the volume by more. 2 is faster and a little less accurate.
    include, exclude : indices, boolean mask or row labels
        Forced points, and forbidden ones. A mask may have the shape of the grid, in C order.
        Beside labelled data, a Series or DataArray is matched by label and dimension name.
    costs : array_like, optional
        A non-negative cost for each point. Its row is weighted by ``1 / (1 + cost)``, so a point
        of cost 1 must be twice as informative as a free one. Labels are matched as for a mask.
    embedding : CountSketch, OSNAP, LessRows or LessEntries, optional
        As in `select_columns`. The LESS embeddings get exact leverage scores from the row norms.
    rng, progress
        As in `select_columns`.

    Returns
    -------
    Interpolation

    Examples
    --------
    >>> x = np.linspace(-1, 1, 101)
    >>> np.sort(x[deim(np.vander(x, 3)).indices]).tolist()
    [-1.0, 0.0, 1.0]
    """
    basis, axis = unwrap(U, "U"), matrix_axis(U, 0)
    source = as_source(basis, "U", transposed=True, progress=progress)
    modes, n = source.shape
    if n_points is not None and not modes <= check_count("n_points", n_points) <= n:
        raise ValueError(
            f"n_points={n_points} does not suit a basis of {modes} modes on {n} points; "
            f"pass between {modes} and {n}, or use fewer modes"
        )
    forced, excluded = check_constraints(include, exclude, n_points, n, axis, "n_points")
    weights = None if costs is None else _weights(check_amounts("costs", costs, n, axis), source)
    generator = check_rng(rng)
    request = Request(None, 0.0, check_f(f), "volume", forced, excluded, check_embedding(embedding))

    rows = row_factor(source)
    whitening = rows.whitening()
    if len(whitening) < modes:
        raise ValueError(
            f"U has {modes} columns but numerical rank {len(whitening)}; drop the dependent ones, "
            "or let pod_deim find a basis"
        )
    # The choice depends only on the span. A basis that is already orthogonal needs no transform.
    is_orthogonal = not modes or np.linalg.cond(rows.factor) < 1 + 1e-4
    left = None if is_orthogonal else whitening
    weighted = rows.source
    if left is not None or weights is not None:
        weighted = DerivedSource(rows.source, left=left, weights=weights)
    outcome = choose(weighted, _with_leverage(request, weighted), generator)
    if outcome.basis.rank < modes:
        raise ValueError(
            f"U has {modes} columns but numerical rank {outcome.basis.rank} on the points that "
            "exclude and costs leave; allow more points or use fewer modes"
        )
    indices = outcome.indices
    if n_points is not None and len(indices) > n_points:
        raise ValueError(
            f"n_points={n_points} is too few: some forced points add nothing to the others, so "
            f"pass n_points >= {len(indices)}"
        )
    if n_points is not None:
        indices = add_columns(rows.source, whitening, indices, n_points, excluded, weights)

    sampled = _rows(rows.source, indices)
    smallest = scipy.linalg.svdvals(sampled @ whitening.T)[-1] if modes else 1
    assert outcome.certificate is not None
    basis = _own_copy_if_small(basis, source)
    result = Interpolation(
        indices=read_only(indices),
        error_constant=float(1 / smallest),
        certificate=outcome.certificate,
        basis=basis,
        singular_values=None,
        labels=labels_at(axis, indices),
        passes=source.ledger.passes,
        _sampled=rescale(sampled, -rows.exponent),
    )
    if result._inverse.is_singular:
        warn(
            f"U is singular to working precision at the chosen points, so the error constant may "
            f"be far above {result.error_constant:.3g}; allow more points or use fewer modes"
        )
    return result


@one_threaded_level()
def pod_deim(
    snapshots: Matrix,
    rank: int | None = None,
    *,
    energy: float | None = None,
    n_points: int | None = None,
    **options: Any,
) -> Interpolation:
    """Compute a POD basis of the snapshots, and choose points for it with `deim`.

    Parameters
    ----------
    snapshots : (n, n_snapshots) matrix as for `deim`
        One field a column. The mean is not removed.
    rank : int, optional
        How many modes to keep.
    energy : float, optional
        Keep the fewest modes that hold this share of the squared singular values, such as 0.9999.
        With `rank` too, the first reached stops; with neither, all modes above rounding noise stay.
    n_points, **options
        Passed to `deim`.

    Returns
    -------
    Interpolation
        Its `basis` holds the modes.
    """
    source = as_source(
        snapshots, "snapshots", transposed=True, progress=options.get("progress", False)
    )
    if rank is not None:
        check_count("rank", rank, 1)
    if energy is not None and not 0 < check_real("energy", energy) <= 1:
        raise ValueError(f"energy={energy} is no share; pass a value in (0, 1], such as 0.9999")
    axis, n = matrix_axis(snapshots, 0), source.shape[1]
    options["include"], options["exclude"] = check_constraints(
        options.get("include"), options.get("exclude"), None, n, axis
    )
    if options.get("costs") is not None:
        options["costs"] = check_amounts("costs", options["costs"], n, axis)
    rows = row_factor(source)
    if not rows.factor.any():
        raise ValueError("snapshots is all zero, so it has rank 0; pass snapshots of a field")
    V, sigma, available = singular_pairs(rows.factor)
    if energy is not None:
        tails = np.cumsum(sigma[::-1].astype(float) ** 2)[::-1]
        needed = max(int(np.count_nonzero(tails > (1 - energy) * tails[0])), 1)
        rank = min(needed, available, rank or needed)
    elif rank is not None and rank > available:
        raise ValueError(f"rank={rank} exceeds the snapshots' numerical rank {available}; lower it")
    keep = slice(rank or available)
    modes = rows.source.project(V[:, keep].conj().T / sigma[keep, None]).T
    if not is_dask(modes):  # dividing by a small singular value magnified its mode's rounding
        modes = np.linalg.qr(modes)[0]
    result = deim(modes, n_points, **options)
    return replace(
        result,
        singular_values=rescale(sigma, -rows.exponent),
        labels=labels_at(axis, result.indices),
        passes=source.ledger.passes + (result.passes if is_dask(modes) else 0),
    )


def _weights(costs: Array, source: ColumnSource) -> Array:
    return ((1 + costs.min(initial=np.inf)) / (1 + costs)).astype(real_dtype(source.dtype))


def _own_copy_if_small(basis: Matrix, transposed: ColumnSource) -> Matrix:
    if is_dask(basis) or basis.size > _COPY_ENTRIES:  # a sparse array's size is its stored entries
        return basis
    if is_stored(basis):
        return _rows(transposed)
    return basis.copy() if scipy.sparse.issparse(basis) else basis.astype(transposed.dtype)


def _with_leverage(request: Request, source: ColumnSource) -> Request:
    """Give a LESS embedding the squared row norms, which are an orthonormal basis's scores."""
    embedding: Any = request.embedding
    if getattr(embedding, "leverage", ()) is not None or not source.shape[0]:
        return request
    scores = np.concatenate(source.collect("leverage scores", lambda _, b: squared_norms(b)))
    return replace(request, embedding=replace(embedding, leverage=scores))
