"""Interpolation points for a basis: DEIM and sensor placement."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..._inputs.arguments import check_count, check_f, check_real, check_rng
from ..._inputs.arrays import as_source, is_lazy, unwrap
from ..._inputs.labels import labels_at, matrix_axis
from ..._inputs.point_arguments import check_amounts, check_constraints
from ..._inputs.sources import ColumnSource, DerivedSource
from ..._runtime import Array, Matrix, Seed, one_threaded_level, read_only, warn
from ..._runtime.blocks import real_dtype, rescale, squared_norms
from ...core._internal import (
    Embedding,
    Outcome,
    Request,
    RowFactor,
    Volume,
    add_columns,
    check_embedding,
    choose,
    row_factor,
    singular_pairs,
)
from ._interpolation import Interpolation, own_copy_if_small, rows_of

__all__ = ["Interpolation", "deim", "pod_deim"]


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
    U : (n, m) matrix as for `select_columns`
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
    request = Request(Volume(check_f(f)), None, 0.0, forced, excluded, check_embedding(embedding))

    rows = row_factor(source)
    whitening = _whitening(rows, modes)
    outcome = _spanning_points(rows, whitening, weights, request, generator)
    indices = outcome.indices
    if n_points is not None:
        if len(indices) > n_points:
            raise ValueError(
                f"n_points={n_points} is too few: some forced points add nothing to the others, so "
                f"pass n_points >= {len(indices)}"
            )
        indices = add_columns(rows.source, whitening, indices, n_points, excluded, weights)

    sampled = rows_of(rows.source, indices)
    smallest = scipy.linalg.svdvals(sampled @ whitening.T)[-1] if modes else 1
    assert outcome.certificate is not None
    basis = own_copy_if_small(basis, source)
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
    if not is_lazy(modes):  # dividing by a small singular value magnified its mode's rounding
        modes = np.linalg.qr(modes)[0]
    result = deim(modes, n_points, **options)
    return replace(
        result,
        singular_values=rescale(sigma, -rows.exponent),
        labels=labels_at(axis, result.indices),
        passes=source.ledger.passes + (result.passes if is_lazy(modes) else 0),
    )


def _weights(costs: Array, source: ColumnSource) -> Array:
    return ((1 + costs.min(initial=np.inf)) / (1 + costs)).astype(real_dtype(source.dtype))


def _whitening(rows: RowFactor, modes: int) -> Array:
    """Return the map that makes the modes orthonormal."""
    whitening = rows.whitening()
    if len(whitening) < modes:
        raise ValueError(
            f"U has {modes} columns but numerical rank {len(whitening)}; drop the dependent ones, "
            "or let pod_deim find a basis"
        )
    return whitening


def _spanning_points(
    rows: RowFactor,
    whitening: Array,
    weights: Array | None,
    request: Request,
    rng: np.random.Generator,
) -> Outcome:
    """Choose the fewest points that determine the modes, on the weighted orthonormal basis."""
    modes, weighted = len(whitening), rows.source
    # The choice depends only on the span. A basis that is already orthogonal needs no transform.
    is_orthogonal = not modes or np.linalg.cond(rows.factor) < 1 + 1e-4
    if not is_orthogonal or weights is not None:
        weighted = DerivedSource(
            weighted, left=None if is_orthogonal else whitening, weights=weights
        )
    outcome = choose(weighted, _with_leverage(request, weighted), rng)
    outcome.warn_of_shortfall()
    if outcome.basis.rank < modes:
        raise ValueError(
            f"U has {modes} columns but numerical rank {outcome.basis.rank} on the points that "
            "exclude and costs leave; allow more points or use fewer modes"
        )
    return outcome


def _with_leverage(request: Request, source: ColumnSource) -> Request:
    """Give a LESS embedding the squared row norms, which are an orthonormal basis's scores."""
    embedding: Any = request.embedding
    if getattr(embedding, "leverage", ()) is not None or not source.shape[0]:
        return request
    scores = np.concatenate(source.collect("leverage scores", lambda _, b: squared_norms(b)))
    return replace(request, embedding=replace(embedding, leverage=scores))
