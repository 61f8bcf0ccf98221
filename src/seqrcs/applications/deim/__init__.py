"""Interpolation points for a basis: DEIM and sensor placement."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from ..._inputs.arguments import check_count, check_f, check_real, check_rng
from ..._inputs.arrays import is_lazy
from ..._inputs.axes import kept, labels_at
from ..._inputs.labels import matrix_axis
from ..._inputs.point_arguments import check_amounts, check_constraints
from ..._runtime import Matrix, Seed, one_threaded_level, read_only, warn
from ..._runtime.powers import rescale
from ...core._internal import Embedding, Request, Volume, check_embedding, rho_for
from ._interpolation import Interpolation, own_copy_if_small
from ._norm import check_weights
from ._pod import pod
from ._points import best_points
from ._rows import read_rows, rows_source, unwrap_with_mask, with_masks_checked

__all__ = ["Interpolation", "deim", "pod_deim"]

_WARNING_MARGIN = 2  # over the unconstrained bound, which a basis can attain


@one_threaded_level()
def deim(
    U: Matrix,
    n_points: int | None = None,
    *,
    f: float = 1.05,
    include: Any = (),
    exclude: Any = (),
    costs: ArrayLike | None = None,
    weights: Any = None,
    embedding: Embedding | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> Interpolation:
    """Choose the rows at which to sample fields that lie near the span of U.

    The first m points have nearly maximal volume, so that without constraints the error constant
    is at most ``sqrt(1 + f**2 m (n - m))`` (Drmac and Saibaba, SIMAX 39, 2018). A mass matrix
    multiplies that bound by the root of its condition number once its diagonal is scaled to 1.
    Further points are added one by one to lower the constant.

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
        An excluded row may hold NaN or masked entries; that point is then no part of the field.
    costs : array_like, optional
        A non-negative cost for each point. Its row is weighted by ``1 / (1 + cost)``, so a point
        of cost 1 must be twice as informative as a free one. Labels are matched as for a mask.
    weights : array_like, sparse matrix or LinearOperator, optional
        The norm ``sqrt(x^H M x)`` for the choice, the fit and the error constant; by default the
        Euclidean one. Either a Hermitian positive definite n x n matrix M, or its diagonal, given
        like `costs`. A diagonal may be zero at excluded points.
        There, NaN in it or in `costs` counts as zero.
    embedding : CountSketch, OSNAP, LessRows or LessEntries, optional
        As in `select_columns`. The LESS embeddings get exact leverage scores from the row norms.
    rng, progress
        As in `select_columns`.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.linspace(-1, 1, 101)
    >>> np.sort(x[deim(np.vander(x, 3)).indices]).tolist()
    [-1.0, 0.0, 1.0]
    """
    given, axis = unwrap_with_mask(U, "U"), matrix_axis(U, 0)
    modes, n = rows_source(given).shape
    if n_points is not None and not modes <= check_count("n_points", n_points) <= n:
        raise ValueError(
            f"n_points={n_points} does not suit a basis of {modes} modes on {n} points; "
            f"pass between {modes} and {n}, or use fewer modes"
        )
    forced, excluded = check_constraints(include, exclude, n_points, n, axis, "n_points")
    amounts = None if costs is None else check_amounts("costs", costs, n, axis, excluded)
    norm, generator = check_weights(weights, n, axis, excluded), check_rng(rng)
    embedding = check_embedding(embedding, axis)
    request = Request(Volume(check_f(f)), None, 0.0, forced, excluded, embedding)

    basis = with_masks_checked(given, "U", excluded)
    source = rows_source(basis, "U", progress)
    rows = read_rows(source, norm.roots, excluded)
    points = best_points(rows, norm.without(rows.missing), n_points, amounts, request, generator)
    points.outcome.warn_of_shortfall()
    assert points.outcome.certificate is not None
    basis = own_copy_if_small(basis if len(rows.missing) else given, source)
    result = Interpolation(
        indices=read_only(points.indices),
        error_constant=points.error_constant,
        certificate=points.outcome.certificate,
        basis=basis,
        singular_values=None,
        labels=labels_at(axis, points.indices),
        passes=source.ledger.passes,
        _sampled=rescale(points.sampled, -rows.weighted.exponent),
        _metric=points.metric if len(points.indices) > modes else None,
        _axis=kept(axis, points.indices),
    )
    if result._inverse.is_singular:
        warn(
            f"U is singular to working precision at the chosen points, so the error constant may "
            f"be far above {result.error_constant:.3g}; allow more points or use fewer modes"
        )
    elif (len(forced) or len(excluded)) and len(forced) < len(points.indices):
        unconstrained = rho_for(f, modes, n)
        if result.error_constant > _WARNING_MARGIN * unconstrained:
            warn(
                f"include and exclude leave an error constant of {result.error_constant:.3g}, so "
                "the interpolant may be far worse than the modes allow; relax them, raise "
                "n_points or use fewer modes",
                UserWarning,
            )
    return result


@one_threaded_level()
def pod_deim(
    snapshots: Matrix,
    rank: int | None = None,
    *,
    energy: float | None = None,
    n_points: int | None = None,
    weights: Any = None,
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
    weights : optional
        As in `deim`. The modes are orthonormal in that norm, and the singular values and `energy`
        refer to it.
    n_points, **options
        Passed to `deim`.

    Returns
    -------
    Interpolation
        Its `basis` holds the modes, which are NaN in excluded rows that lack an entry.
    """
    given, axis = unwrap_with_mask(snapshots, "snapshots"), matrix_axis(snapshots, 0)
    n = rows_source(given, "snapshots").shape[1]
    if rank is not None:
        check_count("rank", rank, 1)
    if energy is not None and not 0 < check_real("energy", energy) <= 1:
        raise ValueError(f"energy={energy} is no share; pass a value in (0, 1], such as 0.9999")
    forced, excluded = check_constraints(
        options.get("include"), options.get("exclude"), None, n, axis
    )
    if options.get("costs") is not None:
        options["costs"] = check_amounts("costs", options["costs"], n, axis, excluded)
    options["embedding"] = check_embedding(options.get("embedding"), axis)
    norm = check_weights(weights, n, axis, excluded)

    checked = with_masks_checked(given, "snapshots", excluded)
    source = rows_source(checked, "snapshots", options.get("progress", False))
    rows = read_rows(source, norm.roots, excluded)
    norm = norm.without(rows.missing)
    modes, singular_values = pod(rows, norm, rank, energy)
    options |= {"include": forced, "exclude": excluded, "weights": norm}
    result = deim(modes, n_points, **options)
    return replace(
        result,
        singular_values=singular_values,
        labels=labels_at(axis, result.indices),
        passes=source.ledger.passes + (result.passes if is_lazy(modes) else 0),
        _axis=kept(axis, result.indices),
    )
