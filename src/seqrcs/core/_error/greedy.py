"""One greedy pass by error, which proposes the columns where their norms tie.

Among columns of one length the noisiest have the largest volume, and rounding would decide the
first pivot. So each pivot is the column that best approximates the others.
"""

from functools import partial

import numpy as np

from ..._inputs.sources import DenseSource
from ..._runtime import Array, Indices, tuning
from ..._runtime.narrow import product_and_norms
from .._certify.rules import Rules
from .._cost_model import pool_size
from .._pivot.exact import Target
from .._pivot.growth import Pivoting, exact_pivots, grow
from .._pivot.repair import strong_rrqr
from .._request import Pool, Proposal
from .._sketch.row_sketch import random_signs


def greedy_by_error(start: Proposal, rng: np.random.Generator) -> Proposal:
    """Extend a proposal by one pass, among all columns or a random pool of them."""
    source, rules = start.surveyed.source, start.rules
    size = pool_size(*source.shape, rules.limit)
    if size == source.shape[1]:
        columns = source.whole()
        allowed = np.delete(columns, rules.excluded, axis=1) if len(rules.excluded) else columns
        pivots = _pivots_by_error(allowed, rules)
        return start.with_basis(*grow(DenseSource(columns), start.basis, rules, pivots))
    indices = np.union1d(_sample(source.shape[1], rules.excluded, size, rng), start.basis.indices)
    pool = Pool(indices, source.take(indices))
    pivots = _pivots_by_error(pool.columns, rules)
    basis = strong_rrqr(
        DenseSource(pool.columns), pool.local(start.basis), rules.for_pool(), pivots
    )
    return start.with_basis(pool.original(basis), pool=pool)


def _sample(n: int, excluded: Indices, size: int, rng: np.random.Generator) -> Indices:
    """Draw allowed columns, without listing all n."""
    allowed = n - len(excluded)
    places = rng.choice(allowed, min(size, allowed), replace=False)
    return places + (excluded - np.arange(len(excluded))).searchsorted(places, "right")


def _pivots_by_error(columns: Array, rules: Rules) -> Pivoting:
    """A pivot over 2 f times shorter than another residual would only be swapped out again."""
    target = Target(_compressed(columns, rules.limit))
    return partial(exact_pivots, target=target._replace(reach=min(2 * rules.f, target.reach)))


def _compressed(columns: Array, k: int) -> Array:
    """Return a T with few columns, for which ``T T^H`` is about a multiple of ``C C^H``.

    Every step updates T^H C, so T has a few columns for each pivot, up to a limit.
    """
    (d, n), size = columns.shape, min(16 + 3 * k, tuning().target_columns)
    if n <= size:
        return columns
    if d <= size:
        return np.asarray(np.linalg.qr(columns.T, mode="r")).T
    # Input that no other route would sketch gives one selection, with or without a seed.
    signs = random_signs(size, DenseSource(columns.T), np.random.default_rng(0))
    return product_and_norms(signs, columns.T, wants_norms=False)[0].T
