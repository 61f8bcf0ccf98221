"""More columns than the rank r: maximise det(C C^H) on A's column space, and bound the maximum.

Take G = C C^H and the leverages ``l_j = a_j^H G^-1 a_j``. For any other k columns D, the inequality
of the means gives ``det(G^-1 D D^H)^(1/r) <= trace(G^-1 D D^H) / r``, which is their leverages' sum
over r. So the k largest leverages, from one pass, bound the volume of the best of all k-subsets.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._inputs.sources import AffineSource
from ..._runtime import NO_INDICES, Array, Block, Indices, tuning
from ..._runtime.blocks import adjoint, chunk_width, multiply, ranges
from .._request import Outcome, Pool
from .growth import most_gainful
from .kernels import norms_and_axes
from .search import WORTHWHILE, DesignSearch


class Design(NamedTuple):
    """Chosen columns, their coordinates in the column space, and their proved D-efficiency."""

    indices: Indices
    coordinates: Array
    efficiency: float


def largest_determinant(spanning: Outcome) -> Design:
    """Extend a selection that spans the allowed columns to the k of its request."""
    source, basis, request = spanning.surveyed.source, spanning.basis, spanning.request
    (d, n), r, k, n_forced = source.shape, basis.rank, request.k, len(request.forced)
    assert k is not None
    chosen, barred = spanning.unpadded, np.union1d(request.excluded, request.forced)
    pool = spanning.pool
    if r < d:
        source = AffineSource(source, left=adjoint(basis.Q))
        pool = pool and Pool(pool.indices, multiply(adjoint(basis.Q), pool.columns))
    if k in (n_forced, n - len(request.excluded)):  # there is no choice
        rest = np.delete(np.arange(n), np.union1d(chosen, barred))[: k - len(chosen)]
        return Design(chosen := np.append(chosen, rest), source.take(chosen), 1.0)
    pool = pool or Pool(NO_INDICES, np.empty((r, 0), source.dtype))
    pool = pool.extended(chosen, lambda new: source.take(chosen[new]))
    search = DesignSearch(pool, chosen, n_forced)
    if len(pool.indices) >= k:
        search.improve(k, tries=0)  # enough to tell what the first pass should look for
    # A pass keeps so many of the largest leverages.
    count = n if n <= 2 * tuning().proposed_columns else max(tuning().proposed_columns // 2, 2 * k)
    bound = math.inf  # on the logarithm of det^(1/r)
    for _ in range(tuning().most_design_passes):
        chosen, columns, before = search.indices(), search.columns(), search.volume
        whitening, noise = before.for_ranking(columns, spanning.rules.longest)
        leading = most_gainful(source, partial(_rate, whitening, r / k), r, 2 * count, barred)
        rising = np.argsort(chosen)
        pool = Pool(chosen[rising], columns[:, rising]).with_shortlist(leading, source)
        search = DesignSearch(pool, chosen, n_forced)
        cap = 0.0  # on the leverages outside the pool
        if count < n - len(barred):
            cap = float(np.sort(leading.priorities[:, 0])[-count]) * (1 + noise)
        bound = min(bound, search.bound(k, cap))
        search.improve(k, tuning().design_tries)
        cap *= float(np.linalg.norm(search.volume.whitening @ columns, 2)) ** 2
        bound, reached = min(bound, search.bound(k, cap)), search.volume.log_mean
        worthwhile = max(WORTHWHILE, (bound - reached) / 50)  # beside what the bound leaves open
        has_stalled = len(chosen) == k and reached < before.log_mean + worthwhile
        if has_stalled or search.likely_gain(cap) < worthwhile:
            break
    efficiency = min(math.exp(search.volume.log_mean - search.volume.noise - bound), 1.0)
    return Design(search.indices(), search.columns(), efficiency)


@np.errstate(all="ignore")  # an excluded column may be out of range
def _rate(whitening: Array, share: float, block: Block, _: Indices) -> tuple[Array, Indices]:
    """Return each column's leverage and likely gain, and the axis along which it mostly lies.

    The gain is that of a swap with a member on that axis, whose leverage is the average `share`.
    """
    width = block.shape[1]
    figures, axes = np.empty((2, width), whitening.real.dtype), np.empty(width, np.intp)
    leverages, gains = figures
    for part in ranges(width, chunk_width(len(whitening))):
        Z = multiply(whitening, block[:, part].astype(whitening.dtype, copy=False))
        norms_and_axes(Z, leverages[part], gains[part], axes[part])
    gains += (1 / share - 1) * leverages
    return figures.T, axes
