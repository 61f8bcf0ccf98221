"""More columns than the rank r: maximise det(C C^H) on A's column space, and bound the maximum.

Take G = C C^H and the leverages ``l_j = a_j^H G^-1 a_j``. For any other k columns D, the inequality
of the means gives ``det(G^-1 D D^H)^(1/r) <= trace(G^-1 D D^H) / r``, which is their leverages' sum
over r. So the k largest leverages, from one pass, bound the volume of the best of all k-subsets.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._inputs.sources import DerivedSource
from ..._runtime import NO_INDICES, Array, Block, Indices
from ..._runtime.blocks import abs2, adjoint, chunk_width, multiply, ranges, squared_norms
from ..._runtime.noise import eps, noise_floor
from .._certify.shortlist import Ranking
from .exchange import add_greedily, norms_and_axes, swap_with_tabu
from .growth import POOL, most_gainful
from .repair import Pool
from .request import Outcome

_ACTIVE = 512  # columns outside the selection that one run of the kernels sees
_MEMBERS = 64  # the same for those inside, or twice the rank
_TABLE_ENTRIES = 2**21
_MOST_PASSES = 20
_WORTHWHILE = 1e-4  # a pass that raises det^(1/r) by a smaller share is the last
_VISIBLE = 1e-6  # the same for one swap, or for a run of them
_TRIES = 40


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
        source = DerivedSource(source, left=adjoint(basis.Q))
        pool = pool and Pool(pool.indices, multiply(adjoint(basis.Q), pool.columns))
    if k in (n_forced, n - len(request.excluded)):  # there is no choice
        rest = np.delete(np.arange(n), np.union1d(chosen, barred))[: k - len(chosen)]
        return Design(chosen := np.append(chosen, rest), source.take(chosen), 1.0)
    pool = pool or Pool(NO_INDICES, np.empty((r, 0), source.dtype))
    pool = pool.extended(chosen, lambda new: source.take(chosen[new]))
    size = 2 * n if n <= 2 * POOL else max(POOL, 2 * k)
    reached, bound = -math.inf, math.inf  # logarithms of det^(1/r)
    for passes in range(_MOST_PASSES + 1):
        search = _Search(pool.columns, pool.indices.searchsorted(chosen), n_forced)
        if len(pool.indices) >= k:
            search.grow(k)
            search.regrow()
            search.exchange()
        chosen, volume, columns = pool.indices[search.chosen], search.volume, search.columns()
        before, reached = reached, volume.log_mean if len(chosen) == k else -math.inf
        worthwhile = max(_WORTHWHILE, (bound - reached) / 50)  # beside what the bound leaves open
        if passes == _MOST_PASSES or (passes and reached < before + worthwhile):
            break
        rate = partial(_rate, volume.aligned(columns).astype(source.dtype), r / k)
        leading = most_gainful(source, rate, r, size, barred)
        total = np.sort(leading.priorities.reshape(-1, 2)[:, 0])[::-1][: k - n_forced].sum(
            dtype=float
        )
        total += rate(columns, chosen)[0][:n_forced, 0].sum(dtype=float)
        bound = min(bound, volume.log_mean + math.log(total / r) + volume.noise)
        rising = np.argsort(chosen)
        pool = Pool(chosen[rising], columns[:, rising]).with_shortlist(leading, source)
    efficiency = min(math.exp(reached - volume.noise - bound), 1.0)
    return Design(chosen, columns, efficiency)


def _rate(whitening: Array, share: float, block: Block, _: Indices) -> tuple[Array, Indices]:
    """Return each column's leverage and likely gain, and the axis along which it mostly lies.

    The gain is that of a swap with a member on that axis, whose leverage is the average `share`.
    """
    width = block.shape[1]
    figures, axes = np.empty((2, width), whitening.real.dtype), np.empty(width, np.intp)
    leverages, gains = figures
    for part in ranges(width, chunk_width(len(whitening))):
        Z = multiply(whitening, block[:, part])
        norms_and_axes(Z, leverages[part], gains[part], axes[part])
    gains += (1 / share - 1) * leverages
    return figures.T, axes


@dataclass(frozen=True, eq=False)
class _Volume:
    """A W with ``W C C^H W^H = I``, the logarithm of det^(1/r), and its rounding error."""

    whitening: Array
    log_mean: float
    noise: float

    @classmethod
    def of(cls, columns: Array) -> "_Volume":
        r, wide = len(columns), columns.astype(np.result_type(columns, np.float64))
        R = np.asarray(np.linalg.qr(adjoint(wide), mode="r"))
        W = adjoint(scipy.linalg.solve_triangular(R, np.eye(r), check_finite=False))
        # Each product errs in proportion to its terms, whatever the scales of the rows.
        terms = np.linalg.norm(np.abs(W) * np.linalg.norm(R, axis=0)) / math.sqrt(r)
        noise = noise_floor(r, columns.dtype) * float(terms)
        return cls(W, 2 * float(np.log(np.abs(R.diagonal())).mean()), noise)

    def aligned(self, columns: Array) -> Array:
        """Return a W whose axes follow the columns, so that each axis has its own neighbours."""
        Q = scipy.linalg.qr(self.whitening @ columns, mode="economic", pivoting=True)[0]
        return adjoint(Q) @ self.whitening


class _Search:
    """Works on a pool, whitened afresh for each run of the kernels on its most promising part."""

    def __init__(self, columns: Array, chosen: Indices, n_forced: int) -> None:
        self._columns, self.chosen, self._n_forced = columns, chosen, n_forced
        self.volume = _Volume.of(columns[:, chosen])

    def columns(self) -> Array:
        """Return the chosen columns."""
        return self._columns[:, self.chosen]

    def grow(self, total: int) -> None:
        """Add the columns of largest leverage, up to a total."""
        while (missing := total - len(self.chosen)) > 0:
            leverages = squared_norms(self.volume.whitening @ self._columns)
            outsiders = np.delete(np.arange(len(leverages)), self.chosen)
            # One more column changes the leverages the less, the more there are already.
            count = max(4 * _ACTIVE, min(len(self.chosen), 8 * missing))
            outsiders = _leading(outsiders, leverages[outsiders], count)
            n_groups = 1 if count == 4 * _ACTIVE else -(-len(outsiders) // _ACTIVE)
            share = max(missing / (len(leverages) - len(self.chosen)) / 2, 1 / 8)
            P, added = np.eye(len(self._columns), dtype=self.volume.whitening.dtype), [self.chosen]
            for group in (outsiders[first::n_groups] for first in range(n_groups)):
                Y, picks = (
                    self._whitened(group),
                    np.empty(min(missing, math.ceil(share * len(group))), np.intp),
                )
                taken = add_greedily(
                    Y, P, np.einsum("jr,jr->j", Y.conj() @ P, Y).real.copy(), picks
                )
                added.append(group[picks[:taken]])
                missing -= taken
                if taken < len(picks) or not missing:
                    break
            self._move_to(np.concatenate(added))

    def regrow(self) -> None:
        """Replace the weakest members in bulk, where they are too many for single swaps."""
        while len(self.chosen) > 8 * _MEMBERS:
            before, free = (self.chosen, self.volume), self.chosen[self._n_forced :]
            leverages = squared_norms(self.volume.whitening @ self._columns[:, free])
            order = np.argsort(leverages, kind="stable")
            # Leverages that sum to less than 1 cannot hold a whole direction.
            weakest = order[: np.cumsum(leverages[order]).searchsorted(0.9)]
            self._move_to(np.delete(self.chosen, self._n_forced + weakest))
            self.grow(len(before[0]))
            if not self.volume.log_mean > before[1].log_mean + _VISIBLE:
                self.chosen, self.volume = before
                return

    def exchange(self) -> None:
        """Search until several runs in a row have found no larger volume, and keep the largest."""
        r, p = self._columns.shape
        best, fruitless = (self.chosen, self.volume), 0
        margin = 1 + r * max(_VISIBLE, eps(self._columns.dtype))
        while self._n_forced < len(self.chosen) < p:
            Z = self.volume.whitening @ self._columns
            leverages = squared_norms(Z)
            # The more room the leverages leave for a better selection, the harder it tries.
            room = 1 - r / float(np.sort(leverages)[-len(self.chosen) :].sum())
            if room < _WORTHWHILE / 10 or fruitless >= _TRIES * room:
                break
            places, active = self._contenders(Z, leverages)
            Y, P, leverages = self._whitened(active), np.eye(r, dtype=Z.dtype), leverages[active]
            table, members = Y[: len(places)].conj() @ Y.T, np.arange(len(places))
            leaders, chosen, fruitless = members.copy(), self.chosen.copy(), fruitless + 1
            record = math.exp(min(r * (best[1].log_mean - self.volume.log_mean), 100))
            has_record = swap_with_tabu(
                Y, P, leverages, table, members, leaders, record, margin, fruitless
            )
            chosen[places] = active[leaders if has_record else members]
            self._move_to(chosen)
            if has_record and self.volume.log_mean > best[1].log_mean:  # or it was rounding noise
                best, fruitless = (self.chosen, self.volume), 0
        self.chosen, self.volume = best

    def _contenders(self, Z: Array, leverages: Array) -> tuple[Indices, Indices]:
        """Return the places of the members that may best leave, and them with their successors."""
        count, places = max(2 * len(Z), _MEMBERS), np.arange(self._n_forced, len(self.chosen))
        places = places[np.argsort(leverages[self.chosen[places]], kind="stable")[: 4 * count]]
        members, outsiders = self.chosen[places], np.delete(np.arange(Z.shape[1]), self.chosen)
        # A swap gains at most 1 + l_j - l_i, so most columns cannot gain at all.
        bar = min(leverages[members[0]], np.sort(leverages[outsiders])[-_ACTIVE:][0])
        outsiders = outsiders[leverages[outsiders] >= bar]
        most = max(_TABLE_ENTRIES // len(members), _ACTIVE)
        outsiders = _leading(outsiders, leverages[outsiders], most)
        gains = abs2(adjoint(Z[:, members]) @ Z[:, outsiders])
        gains += np.outer(1 - leverages[members], 1 + leverages[outsiders])
        rows = np.argsort(-gains.max(axis=1), kind="stable")[:count]
        gains = gains[rows]
        others = _leading(outsiders, gains.max(axis=0), _ACTIVE)
        successors = np.union1d(outsiders[gains.argmax(axis=1)], others)
        return places[rows], np.concatenate([members[rows], successors])

    def _move_to(self, chosen: Indices) -> None:
        self.chosen, self.volume = chosen, _Volume.of(self._columns[:, chosen])

    def _whitened(self, positions: Indices) -> Array:
        """Return some columns as the kernels take them."""
        return np.ascontiguousarray(self._columns[:, positions].T @ self.volume.whitening.T)


def _leading(positions: Indices, priorities: Array, count: int) -> Indices:
    """Keep `count` positions or so: the best of all, and the best of their neighbourhoods."""
    if len(positions) <= count:
        return positions
    return positions[Ranking(count, len(positions)).keep(np.arange(len(positions)), priorities)]
