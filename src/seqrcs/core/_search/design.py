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
_VISIBLE = 1e-6  # a smaller gain is no record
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
    search = _Search(pool, chosen, n_forced)
    if len(pool.indices) >= k:
        search.improve(k, tries=0)  # enough to tell what the first pass should look for
    count = (
        n if n <= 2 * POOL else max(POOL // 2, 2 * k)
    )  # of the largest leverages, from each pass
    bound = math.inf  # on the logarithm of det^(1/r)
    for _ in range(_MOST_PASSES):
        chosen, columns, before = search.indices(), search.columns(), search.volume
        whitening, noise = before.for_ranking(columns, spanning.rules.longest)
        leading = most_gainful(source, partial(_rate, whitening, r / k), r, 2 * count, barred)
        rising = np.argsort(chosen)
        pool = Pool(chosen[rising], columns[:, rising]).with_shortlist(leading, source)
        search = _Search(pool, chosen, n_forced)
        cap = 0.0  # on the leverages outside the pool
        if count < n - len(barred):
            cap = float(np.sort(leading.priorities[:, 0])[-count]) * (1 + noise)
        bound = min(bound, search.bound(k, cap))
        search.improve(k)
        cap *= float(np.linalg.norm(search.volume.whitening @ columns, 2)) ** 2
        bound, reached = min(bound, search.bound(k, cap)), search.volume.log_mean
        worthwhile = max(_WORTHWHILE, (bound - reached) / 50)  # beside what the bound leaves open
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

    def for_ranking(self, columns: Array, longest: float) -> tuple[Array, float]:
        """Return a W in the least precision that will do, and the error of its leverages.

        Its axes follow the columns, so that each axis has its own neighbours.
        """
        Q = scipy.linalg.qr(self.whitening @ columns, mode="economic", pivoting=True)[0]
        W, single = adjoint(Q) @ self.whitening, np.complex64 if Q.dtype.kind == "c" else np.float32
        noise = self.noise * noise_floor(len(W), single) / noise_floor(len(W), columns.dtype)
        if noise < 1e-3 and max(np.abs(W).max(), longest) < 1e15:
            return W.astype(single), noise
        return W.astype(columns.dtype), self.noise


class _Search:
    """Works on a pool, whitened afresh for each run of the kernels on its most promising part."""

    def __init__(self, pool: Pool, chosen: Indices, n_forced: int) -> None:
        self._indices, self._columns, self._n_forced = pool.indices, pool.columns, n_forced
        self.chosen = pool.indices.searchsorted(chosen)
        self.volume = _Volume.of(self.columns())

    def indices(self) -> Indices:
        """Return the chosen columns' positions in A."""
        return self._indices[self.chosen]

    def columns(self) -> Array:
        """Return the chosen columns."""
        return self._columns[:, self.chosen]

    def bound(self, k: int, cap: float) -> float:
        """Bound the best `log_mean` of k columns, if no leverage outside the pool exceeds `cap`."""
        leverages = squared_norms(self.volume.whitening @ self._columns)
        forced = self.chosen[: self._n_forced]
        largest = np.sort(np.delete(leverages, forced))[len(forced) - k :]
        total = leverages[forced].sum() + np.maximum(largest, cap).sum()
        return self.volume.log_mean + math.log(total / len(self._columns)) + self.volume.noise

    def likely_gain(self, cap: float) -> float:
        """Estimate from above what swaps with columns of leverage `cap` would add to `log_mean`."""
        leverages = squared_norms(self.volume.whitening @ self.columns()[:, self._n_forced :])
        return float(np.maximum(cap - leverages, 0).sum()) / len(self._columns)

    def improve(self, k: int, tries: int = _TRIES) -> None:
        """Reach k columns, and a local maximum of their volume."""
        self._grow(k)
        self._regrow()
        self._exchange(tries)

    def _grow(self, total: int) -> None:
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

    def _regrow(self) -> None:
        """Replace the weakest members in bulk, where they are too many for single swaps."""
        while len(self.chosen) > 8 * _MEMBERS:
            before, free = (self.chosen, self.volume), self.chosen[self._n_forced :]
            leverages = squared_norms(self.volume.whitening @ self._columns[:, free])
            order = np.argsort(leverages, kind="stable")
            # Leverages that sum to less than 1 cannot hold a whole direction.
            weakest = order[: np.cumsum(leverages[order]).searchsorted(0.9)]
            self._move_to(np.delete(self.chosen, self._n_forced + weakest))
            self._grow(len(before[0]))
            if not self.volume.log_mean > before[1].log_mean + _VISIBLE:
                self.chosen, self.volume = before
                return

    def _exchange(self, tries: int) -> None:
        """Search until several runs in a row have gained next to nothing, and keep the largest."""
        r, p = self._columns.shape
        best, fruitless = (self.chosen, self.volume), 0
        margin = 1 + r * max(_VISIBLE, eps(self._columns.dtype))
        while self._n_forced < len(self.chosen) < p:
            Z = self.volume.whitening @ self._columns
            leverages = squared_norms(Z)
            # The more room the leverages leave for a better selection, the harder it tries.
            room = 1 - r / float(np.sort(leverages)[-len(self.chosen) :].sum())
            if room < _WORTHWHILE / 10 or fruitless >= max(tries * room, 1):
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
            gain = self.volume.log_mean - best[1].log_mean
            if has_record and gain > 0:  # or it was rounding noise
                best = self.chosen, self.volume
                fruitless *= gain < max(room / 100, _WORTHWHILE / 2)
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
