"""Turn a selection that spans A into one of k columns, for `oversample`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._inputs.sources import AffineSource, ColumnSource, DenseSource
from .._runtime import Array, Indices, abbreviate, warn
from .._runtime.blocks import real_dtype
from .._runtime.noise import SUM_ERROR, eps
from ._centred import choose_centred
from ._certify.basis import basis_of
from ._certify.scan import scan
from ._design.determinant import largest_determinant
from ._driver import choose
from ._objectives import Volume
from ._reduce.moments import row_peaks
from ._request import Outcome, Request
from ._routes import is_tall
from ._routes.direct import Direct

_TIGHT = 1.01


def spanning(source: ColumnSource, request: Request, rng: np.random.Generator) -> Outcome:
    """Select the columns from which a design starts, or all k if they do not reach the rank.

    A row's units multiply every design's determinant alike. So the rows are made equally large,
    lest one count as noise beside the others. A tolerance refers to the rows as they are.
    """
    is_streamed = source.out_of_core and is_tall(source, request)  # its rows are too many to list
    if request.rtol or is_streamed or not min(source.shape):
        return choose(source, request, rng)
    plain = None
    if request.limit(source.shape, 0) < source.shape[0]:  # below the rank, the units matter
        plain = choose(source, request, rng)
        if not spans_the_rest(plain):
            return plain
    peaks = row_peaks(source, request.excluded)
    if not np.isfinite(peaks).all() or not np.ptp(peaks):  # the survey reports a bad entry
        return plain or choose(source, request, rng)
    _warn_of_residue(peaks, source.dtype)
    weights = 1 / np.where(peaks >= np.finfo(source.dtype).tiny, peaks, 1)
    balanced = weights.astype(real_dtype(source.dtype))
    return choose(AffineSource(source, weights=balanced, by_row=True), request, rng)


def _warn_of_residue(peaks: Array, dtype: np.dtype[Any]) -> None:
    """Report rows that are smaller than all others by just the factor that rounding leaves."""
    rising = np.unique(peaks[peaks > 0])
    ratios = rising[:-1] / rising[1:]

    def is_near(precision: float) -> Array:
        return (precision / 16 < ratios) & (ratios < 4 * SUM_ERROR * precision)

    # Single precision's eps is a likely unit too, but a residue has hardly any digits.
    is_short = np.frexp(rising[:-1])[0] * 16 % 1 == 0
    is_gap = is_near(eps(np.float64)) | (is_near(eps(dtype)) & is_short)
    for largest in rising[:-1][is_gap & (rising[:-1] < SUM_ERROR * rising[:1])]:
        rows = np.flatnonzero((peaks > 0) & (peaks <= largest))
        warn(
            f"the rows {abbreviate(rows)} are about as small as the rounding errors of the others, "
            "but count as model terms in small units; if they should be zero, remove them or pass "
            "a positive rtol, such as 1e-10",
            UserWarning,
        )


def starting_request(request: Request, shape: tuple[int, int]) -> Request:
    """Adapt a request that is sure to span A, and so only finds the start of the search."""
    if request.limit(shape, 0) < shape[0]:
        return request
    return replace(request, objective=Volume(request.objective.f, certify=False))


def spans_the_rest(outcome: Outcome) -> bool:
    """Tell whether the basis leaves nothing of the allowed columns but noise, or the tolerance."""
    (d, n), rules, basis = outcome.surveyed.source.shape, outcome.rules, outcome.basis
    if basis.rank < rules.limit or basis.rank == d or outcome.request.k == n - len(rules.excluded):
        return True
    room = replace(rules, limit=rules.limit + 1, f=math.inf)
    threshold = room.threshold(basis.rank, basis.dtype)
    ceiling = room.ceiling(basis.rank, basis.dtype)
    if outcome.exact_scan().largest_residual > max(threshold, ceiling):
        return False
    return bool(outcome.scan(room).largest_signal <= threshold)


def oversampled(
    outcome: Outcome, certify: bool, rng: np.random.Generator, rounding: Array | None
) -> tuple[Outcome, Indices, float]:
    """Return the strongest basis within the k columns, the columns, and their efficiency."""
    request, source, rules = outcome.request, outcome.surveyed.source, outcome.rules
    assert request.k is not None
    if not outcome.basis.rank:  # every selection has the same, empty determinant
        return outcome, replace(outcome, request=replace(request, rtol=None)).indices, 1.0
    forced = np.arange(len(request.forced))
    design = largest_determinant(outcome)
    within = Request(Volume(_TIGHT), request.k, forced=forced, route=Direct())
    own = None if rounding is None else rounding[design.indices]
    inner = choose_centred(DenseSource(design.coordinates), within, rng, own)
    positions = inner.basis.indices
    if len(design.coordinates) == source.shape[0]:
        basis = inner.basis.renumbered(design.indices[positions])
    else:
        basis = basis_of(source, design.indices[positions])
    rules = replace(rules, n_forced=inner.rules.n_forced, f=math.inf)
    found = scan(source, basis, rules) if certify else None
    request = replace(request, objective=replace(request.objective, certify=certify))
    return (
        outcome.settled(basis, found, request=request, rules=rules),
        design.indices[inner.indices],
        design.efficiency,
    )
