"""`select_columns` and `certify`."""

import math
from typing import Any

from .._inputs.arguments import (
    check_count,
    check_f,
    check_flag,
    check_rng,
    check_seed,
    check_target,
    is_integer,
)
from .._inputs.arrays import as_source
from .._inputs.axes import kept, labels_at
from .._inputs.keywords import explains_keywords
from .._inputs.labels import matrix_axis
from .._inputs.point_arguments import check_constraints, check_selection
from .._runtime import Array, Matrix, Seed, one_threaded_level, read_only
from ._audit import audited
from ._centred import choose_centred
from ._certify.scan import Certificate, certificate_from
from ._objectives import check_objective
from ._oversample import oversampled, spanning, spans_the_rest, starting_request
from ._quick import PASSES, is_plain_array, quick_pivots
from ._reduce.moments import standardised
from ._request import Request
from ._results import Selection
from ._shortfall import may_hide_columns, padded, warn_of_units
from ._sketch.embeddings import Embedding, check_embedding
from ._target import check_aims, select_for


@explains_keywords
def select_columns(
    A: Matrix,
    k: int | None = None,
    *,
    rtol: float | None = None,
    f: float = 2.0,
    objective: str = "volume",
    center: bool = False,
    scale: bool = False,
    oversample: bool = False,
    target: Any = None,
    explained: float | None = None,
    include: Any = (),
    exclude: Any = (),
    embedding: Embedding | None = None,
    certify: bool = True,
    rng: Seed = None,
    progress: bool = False,
) -> Selection:
    """Choose the k most informative columns of A, and prove how good they are.

    A route that suits the shape proposes columns; for a wide matrix it is SE-QRCS (Fakih and
    Grigori). A scan then confirms that no swap with another column raises the volume by more than
    f, and repairs the selection where one does. So the chosen columns C satisfy, on every route,
    ``|A - C C^+ A|_2 <= sqrt(1 + f**2 k (n - k)) * sigma_(k+1)(A)``.

    Parameters
    ----------
    A : (d, n) array_like, DataFrame, sparse matrix, HDF5 dataset, Zarr or Dask array
        Real or complex. It is never changed.
    k : int, optional
        How many columns to choose, at most ``min(d, n)`` without `oversample`. Above the
        numerical rank, unused columns fill the selection up, unless `rtol` is given too.
    rtol : float, optional
        Stop when no allowed column's residual exceeds `rtol` times the largest column norm. With
        both `k` and `rtol`, the first reached stops.
    f : float
        The bound on scores, above 1. Values near 1 approach a maximum of the volume.
    objective : {"volume", "error"}
        "error" minimises ``|A - C C^+ A|_F``, and never leaves more of it than the default does.
        Its certificate is measured but promises no f. Where all columns have the same norm, the
        default proposes columns by their error too, and then repairs them to f.
    center, scale : bool
        Subtract each column's mean, and give every nonzero column the same norm. Both happen as A
        is read, and sparse input stays sparse. All figures then refer to the standardised matrix.
    oversample : bool
        Allow any k up to n. From the rank on, maximise ``det(C C^H)`` on A's column space, and
        report the proved `efficiency`. `rtol` then only decides the rank, and f is not promised.
        Without `center`, `scale` or a positive `rtol`, the units of A's rows do not matter.
    target : (d,) or (d, r) array_like, optional
        Minimise ``|target - C C^+ target|_F`` instead, with the "error" objective. All columns
        compete, whatever their units, so a dense A is loaded unless it is tall. `center` centres
        the target too, which fits an intercept. Labelled rows are matched with A's.
    explained : float, optional
        Take nearly the fewest columns with ``1 - error**2 >= explained``, for the relative error
        of the target, or else of A. It implies the "error" objective, and `k` is an upper limit.
    include, exclude : indices, boolean mask or column labels
        Columns that come first and are never swapped out, and columns that are never picked.
        Integers are always positions. A Series or DataArray mask is matched by label.
    embedding : CountSketch, OSNAP, LessRows or LessEntries, optional
        By default a cost model chooses the route and its sketch.
    certify : bool
        If False, trust the sketch and return no certificate. A is then scanned only if fewer than
        k columns were found, to confirm the rank or the tolerance.
    rng : int or numpy.random.Generator, optional
        Seeds the sketch.
    progress : bool
        Show a progress bar for each pass over A.

    Warns
    -----
    RuntimeWarning
        If rounding errors keep the selection from reaching f, or a positive `rtol`, or if
        `explained` is out of reach.
    UserWarning
        If unused columns fill the selection up, if columns count as noise only because of their
        units, or if a design's row looks like noise.

    Examples
    --------
    >>> select_columns([[1, 0, 3, 1], [0, 1, 0, 2]], 2).indices.tolist()
    [2, 3]
    """
    is_plain = (
        is_plain_array(A)
        and center is scale is oversample is progress is False
        and embedding is target is explained is None
        and type(include) is type(exclude) is tuple
        and not (include or exclude)
        and isinstance(objective, str)
        and objective == "volume"
    )
    if is_plain:
        check_seed(rng)
        if found := _quick_selection(A, *_check_size(k, rtol, A.shape, False), check_f(f), certify):
            return found
    source, axis = as_source(A, progress=progress), matrix_axis(A, 1)
    oversample = check_flag("oversample", oversample)
    target, explained = check_aims(A, source, target, explained, rtol, oversample)
    if explained is not None and k is not None and check_count("k", k) > min(source.shape):
        k = None  # a limit that cannot bind
    if target is not None and k is rtol is explained is None:
        raise ValueError("target needs k, explained or rtol to say when to stop; pass one of them")
    if explained is None or k is not None:
        k, rtol = _check_size(k, rtol, source.shape, oversample)
    is_algorithm_1 = embedding is not None and not certify  # the paper's, with nothing added
    request = Request(
        check_objective(objective, f, certify),
        k,
        rtol,
        *check_constraints(include, exclude, k, source.shape[1], axis),
        embedding=check_embedding(embedding, axis),
        error_breaks_ties=not is_algorithm_1,
        needs_care=is_plain,
    )
    if oversample:
        request = starting_request(request, source.shape)
    rng = check_rng(rng)
    if target is not None or explained is not None:
        return select_for(source, axis, request, rng, target, explained, center, scale)
    with one_threaded_level():
        matrix, rounding = standardised(source, center, scale)
        if oversample and not center:  # centring mixes the rows, so their units then matter
            outcome = spanning(matrix, request, rng)
        else:
            outcome = choose_centred(matrix, request, rng, rounding)
        warn_of_units(outcome, axis)
        if oversample and spans_the_rest(outcome):
            outcome, indices, efficiency = oversampled(outcome, certify, rng, rounding)
        else:
            outcome.warn_of_shortfall()
            indices, efficiency = padded(outcome), None
    return Selection(
        indices=read_only(indices),
        rank=outcome.basis.rank,
        certificate=outcome.certificate,
        n_candidates=outcome.n_candidates,
        labels=labels_at(axis, indices),
        passes=source.ledger.passes,
        _independent=read_only(outcome.basis.indices),
        efficiency=efficiency,
        _among=source.shape[1],
        _axis=kept(axis, indices),
    )


def _quick_selection(
    A: Array, k: int | None, rtol: float | None, f: float, certify: bool
) -> Selection | None:
    """Select among the columns of a small array, if there is nothing to repair or to warn of."""
    found = quick_pivots(A, k, rtol, f, error_breaks_ties=True)
    if not (found and found.is_settled):
        return None
    columns, rules, scanned = found.columns, found.rules, found.scanned
    indices, rank, n = read_only(found.indices.copy()), len(found.indices), A.shape[1]
    if rank < rules.limit and (
        rtol is None
        or (rtol and scanned.largest_residual > rules.tolerance)
        or may_hide_columns(rtol, rank, A.dtype, rules.longest, math.sqrt(columns.least))
    ):
        return None
    certificate = certificate_from(scanned, rank, n, columns.total) if certify else None
    return Selection(indices, rank, certificate, n, None, PASSES, indices, None, n)


def _check_size(
    k: Any, rtol: Any, shape: tuple[int, int], oversample: bool
) -> tuple[int | None, float | None]:
    d, n = shape
    if not is_integer(k):
        if oversample and k is None:
            raise ValueError("oversample=True needs k; pass the number of columns to choose")
    elif int(k) > n:
        raise ValueError(
            f"k={k} exceeds the {n} columns of A; pass k <= {n if oversample else min(shape)}"
        )
    elif int(k) > d and not oversample:
        raise ValueError(
            f"k={k} exceeds the largest possible rank of a {d} x {n} matrix; "
            f"pass k <= {d}, or oversample=True"
        )
    return check_target(k, rtol, (n, n))


@one_threaded_level()
def certify(
    A: Matrix, indices: Any, *, center: bool = False, scale: bool = False, progress: bool = False
) -> Certificate:
    """Audit any selection of columns, whoever made it, by scoring every other column.

    The parameters are as in `select_columns`, and `indices` is a result or as its `include`. The
    figures are exact, not bounds. If the columns are numerically dependent, `f` and `rho` are
    infinite and `residual` refers to their span.

    Examples
    --------
    >>> certify([[1, 0, 3, 1], [0, 1, 0, 2]], [0, 1]).f
    3.0
    """
    source = as_source(A, progress=progress)
    if indices is None:
        raise TypeError("indices=None names no columns; pass the selection to audit")
    chosen = check_selection("indices", indices, A, source)
    return audited(*standardised(source, center, scale), chosen)
