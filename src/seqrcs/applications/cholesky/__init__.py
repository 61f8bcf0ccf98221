"""Pivoted Cholesky: the columns of A, chosen from entries of ``K = A^H A`` alone."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..._inputs.arguments import check_flag, check_rng, check_target
from ..._inputs.axes import kept, labels_at
from ..._inputs.keywords import explains_keywords
from ..._inputs.point_arguments import check_constraints
from ..._inputs.sources import Ledger
from ..._runtime import Array, Indices, Seed, one_threaded_level, read_only, warn_if_missed
from ..._runtime.blocks import real_dtype
from ..._runtime.noise import eps
from ..._runtime.powers import rescale
from ...core._internal import Rules, certificate_from, check_objective
from ._entries import Entries, as_entries
from ._factor import Factor
from ._pivots import Search, take_forced
from ._repair import repaired
from ._result import PivotedCholesky

__all__ = ["PivotedCholesky", "pivoted_cholesky"]


@explains_keywords
@one_threaded_level()
def pivoted_cholesky(
    K: Any,
    k: int | None = None,
    *,
    diagonal: Any = None,
    rtol: float | None = None,
    objective: str = "volume",
    f: float = 2.0,
    include: Any = (),
    exclude: Any = (),
    certify: bool = True,
    rng: Seed = None,
    progress: bool = False,
) -> PivotedCholesky:
    """Choose k landmarks of a positive semidefinite matrix, and factor it through them.

    This is `select_columns` on any A with ``A^H A = K``. It takes about ``n k**2`` operations, and
    asks for at most ``2 n k`` entries once n is 50 k, unless a small f calls for many swaps.

    Parameters
    ----------
    K : (n, n) array_like or DataFrame, or a function
        Hermitian and positive semidefinite. ``K(rows, columns)`` takes two index arrays, and
        returns that block. It may be called from several threads at once, unless the call is
        inside ``threadpoolctl.threadpool_limits(1)``. Only the entries that are read are checked,
        or all of a small formed matrix.
    k : int, optional
        The most landmarks to choose. The factorisation stops at the numerical rank.
    diagonal : (n,) array_like, optional
        K's diagonal, which a function needs. A Series gives the points its labels.
    rtol : float, optional
        Stop when no diagonal entry of the error exceeds `rtol` times K's largest, as LAPACK's
        ``pstrf`` does; excluded points do not count. 0 asks for the numerical rank.
    objective : {"volume", "error"}
        "volume" keeps the worst entry of the error small, and meets f. "error" lowers the trace
        of the error, and promises no f.
    f : float
        The bound on scores, above 1, as in `select_columns`.
    include, exclude : indices, boolean mask or labels
        Points that come first and are never swapped out, and points that are never picked.
    certify : bool
        If False, make no swaps and return no certificate.
    rng : int or numpy.random.Generator, optional
        Seeds the samples of candidates.
    progress : bool
        Show a progress bar for each block of pivots.

    Raises
    ------
    ValueError
        If K is visibly not Hermitian or not semidefinite, or disagrees with `diagonal`.

    Warns
    -----
    RuntimeWarning
        If rounding errors keep the landmarks from reaching f, or a positive `rtol`.
    UserWarning
        If k exceeds the numerical rank, and there is no `rtol`.

    Examples
    --------
    >>> pivoted_cholesky([[1, 1, 0], [1, 1, 0], [0, 0, 4]], rtol=0).indices.tolist()
    [2, 0]
    """
    aim = check_objective(objective, f, certify := check_flag("certify", certify))
    rng, entries = check_rng(rng), as_entries(K, diagonal)
    n, axis = entries.n, entries.axis
    k, rtol = check_target(k, rtol, (n, n))
    forced, excluded = check_constraints(include, exclude, k, n, axis)
    start = partial(_started, entries, k, rtol, forced, excluded, rng, Ledger(progress))
    # At the numerical rank all choices have one span, and volume finds it with the least noise.
    search = start(aim.seeks_error and not (k is None and rtol == 0))
    if search.seeks_error and search.is_held_up_by_noise():
        del search
        search = start(False)
    factor, limit, n_forced = search.factor, search.limit, search.n_forced
    if factor.rank < limit:
        search.check_the_rest()
    trace, certificate = float(entries.diagonal.sum()), None
    if certify:
        rules = Rules(
            limit=limit,
            longest=math.sqrt(entries.largest),
            f=math.inf if aim.seeks_error else aim.f,
            n_forced=n_forced,
            excluded=np.union1d(excluded, np.setdiff1d(forced, factor.pivots)),
        )
        certificate = certificate_from(repaired(search, rules), factor.rank, n, trace)
        aim.warn_if_weak(certificate)
    indices = np.append(forced, factor.pivots[n_forced:])
    if factor.rank < limit:
        _warn_of_shortfall(search, k, rtol, len(indices))
    residuals = np.maximum(factor.residuals, 0)
    return PivotedCholesky(
        indices=read_only(indices),
        factor=_in_own_units(factor.released(), entries.exponent),
        residuals=rescale(residuals, -2 * entries.exponent).astype(real_dtype(entries.dtype)),
        error=float(residuals.sum()) / trace if trace else 0.0,
        entries=entries.count,
        certificate=certificate,
        labels=labels_at(axis, indices),
        _axis=kept(axis),
    )


def _started(
    entries: Entries,
    k: int | None,
    rtol: float | None,
    forced: Indices,
    excluded: Indices,
    rng: np.random.Generator,
    ledger: Ledger,
    seeks_error: bool,
) -> Search:
    """Take the forced pivots, and then the others."""
    planned = k if k and not rtol else 0
    factor = Factor(entries, planned, ledger)
    take_forced(factor, forced)
    is_allowed = np.ones(entries.n, bool)
    is_allowed[forced] = is_allowed[excluded] = False
    limit = (entries.n - len(excluded) if k is None else k) - len(forced) + factor.rank
    tolerance = (rtol or 0) * entries.largest
    search = Search(
        factor, factor.rank, limit, tolerance, bool(planned), is_allowed, seeks_error, rng
    )
    search.grow()
    return search


def _warn_of_shortfall(search: Search, k: int | None, rtol: float | None, count: int) -> None:
    """Explain why the pivots ended before the limit, unless they met the tolerance."""
    factor, notes = search.factor, []
    unit = factor.entries.largest or 1
    noise = factor.noise / unit
    reached = max(search.largest_residual() / unit, 2 * noise)
    if rtol is None:
        notes.append(
            f"k={k} exceeds the numerical rank, so there are {count} landmarks; pass rtol=0 as "
            "well to stop there without this warning"
        )
    if reached > (rtol or 0) and noise > math.sqrt(eps(factor.entries.dtype)):
        notes.append(
            f"K, or nearly dependent forced points, gave errors of {noise:.1g} of its largest "
            "entry, and the pivots end above those; compute K more precisely to go further"
        )
    warn_if_missed(rtol, reached, ". Also, ".join(notes))


def _in_own_units(R: Array, exponent: int) -> Array:
    """Turn R into the factor, in place."""
    if exponent:
        R *= math.ldexp(1, -exponent)
    return (np.conjugate(R, out=R) if R.dtype.kind == "c" else R).T
