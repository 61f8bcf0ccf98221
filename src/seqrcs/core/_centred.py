"""Select among centred columns, which were rounded at their size before centring.

That noise differs from column to column, so no one floor can hide it without hiding short columns
that are real. Instead, a selection that holds some is made again without the noise's columns.
"""

from dataclasses import replace

import numpy as np

from .._inputs.sources import ColumnSource
from .._runtime import NO_INDICES, Array, Indices, tuning
from .._runtime.blocks import (
    squared_norms,
)
from ._certify.basis import Basis, rounding_in
from ._certify.independence import independent_basis
from ._certify.projected import Projected, columns_where
from ._certify.scan import scan
from ._driver import choose
from ._pivot.repair import repair
from ._request import Outcome, Request


def choose_centred(
    source: ColumnSource, request: Request, rng: np.random.Generator, rounding: Array | None
) -> Outcome:
    """Like `choose`, but take no column whose residual is within that `rounding`."""
    first = choose(source, request, rng)
    if rounding is None:
        return first
    outcome, noise = first, NO_INDICES
    for _ in range(tuning().most_noise_rounds):
        matrix, basis = outcome.surveyed.source, outcome.basis
        if basis.is_clear_of(rounding[basis.indices]):
            break
        real = independent_basis(basis.indices, basis.columns, rounding[basis.indices])
        found = np.union1d(_explained(matrix, real, rounding), basis.indices)
        noise = np.union1d(noise, np.setdiff1d(found, real.indices))
        outcome = choose(source, _without(request, noise, source.shape[1]), rng)
    return _among_all(outcome, request, rounding) if len(noise) else first


def _explained(source: ColumnSource, basis: Basis, rounding: Array) -> Indices:
    """List the columns that differ from combinations of the basis only by their rounding."""
    sizes, on_terms = np.sqrt(squared_norms(basis.R))[:, None], rounding[basis.indices]

    def is_noise(own: Projected) -> Array:
        noise = rounding_in(own.coefficients * sizes, on_terms, own.lengths, rounding[own.indices])
        return own.residuals <= noise

    return columns_where(source, basis, "find the noise", is_noise)


def _without(request: Request, noise: Indices, n: int) -> Request:
    """Bar the noise. A forced column that is noise still takes up one of the k places."""
    forced, excluded = request.forced, np.union1d(request.excluded, noise)
    kept = forced[~np.isin(forced, noise)]
    k = request.k and min(request.k - (len(forced) - len(kept)), n - len(excluded))
    return replace(request, k=k, forced=kept, excluded=excluded)


def _among_all(outcome: Outcome, request: Request, rounding: Array) -> Outcome:
    """Let the barred columns back in, for swaps that bring no noise and for the certificate."""
    source, basis = outcome.surveyed.source, outcome.basis
    rules = replace(outcome.rules, excluded=request.excluded)
    full = replace(rules, limit=basis.rank)
    swapped, found = repair(source, basis, full)
    if not swapped.is_clear_of(rounding[swapped.indices]):
        swapped, found = basis, scan(source, basis, full)
    rules = replace(rules, limit=request.limit(source.shape, rules.n_forced))
    return outcome.settled(swapped, found, request=request, rules=rules, pool=None)
