"""Grow and exchange columns within a pool, to raise det(C C^H)."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._runtime import Array, Indices, tuning
from ..._runtime.blocks import abs2, adjoint, squared_norms
from ..._runtime.noise import eps, noise_floor
from .._certify.shortlist import Ranking
from .._request import Pool
from .kernels import add_greedily, swap_with_tabu

WORTHWHILE = 1e-4
"""The least share of det^(1/r) that is worth another pass."""

_ACTIVE = 512  # columns outside the selection that one run of the kernels sees
_MEMBERS = 64  # the same for those inside, or twice the rank
_TABLE_ENTRIES = 2**21
_VISIBLE = 1e-6  # a smaller gain is no record


@dataclass(frozen=True, eq=False)
class Determinant:
    """A W with ``W C C^H W^H = I``, the logarithm of det^(1/r), and its rounding error."""

    whitening: Array
    log_mean: float
    noise: float

    @classmethod
    def of(cls, columns: Array) -> "Determinant":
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


class DesignSearch:
    """Works on a pool, whitened afresh for each run of the kernels on its most promising part."""

    def __init__(self, pool: Pool, chosen: Indices, n_forced: int) -> None:
        self._indices, self._columns, self._n_forced = pool.indices, pool.columns, n_forced
        self.chosen = pool.indices.searchsorted(chosen)
        self.volume = Determinant.of(self.columns())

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

    def improve(self, k: int, tries: int) -> None:
        """Reach k columns, and a local maximum of their volume."""
        self._grow(k)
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
                Y, wanted = self._whitened(group), min(missing, math.ceil(share * len(group)))
                current, picks = ((Y.conj() @ P) * Y).real.sum(axis=1), np.empty(wanted, np.intp)
                taken = add_greedily(Y, P, current, picks)
                added.append(group[picks[:taken]])
                missing -= taken
                if taken < wanted or not missing:
                    break
            self._move_to(np.concatenate(added))

    def _exchange(self, tries: int) -> None:
        """Search until several runs in a row have gained next to nothing, and keep the largest."""
        r, p = self._columns.shape
        best, fruitless = (self.chosen, self.volume), 0
        margin = 1 + r * max(_VISIBLE, eps(self._columns.dtype))
        for _ in range(tuning().most_design_runs if self._n_forced < len(self.chosen) < p else 0):
            Z = self.volume.whitening @ self._columns
            leverages = squared_norms(Z)
            # The more room the leverages leave for a better selection, the harder it tries.
            room = 1 - r / float(np.sort(leverages)[-len(self.chosen) :].sum())
            if room < WORTHWHILE / 10 or fruitless >= max(tries * room, 1):
                break
            places, active = self._contenders(Z, leverages)
            Y, P, leverages = self._whitened(active), np.eye(r, dtype=Z.dtype), leverages[active]
            table, members = Y[: len(places)].conj() @ Y.T, np.arange(len(places))
            record_holders, chosen, fruitless = members.copy(), self.chosen.copy(), fruitless + 1
            record = math.exp(min(r * (best[1].log_mean - self.volume.log_mean), 100))
            has_record = swap_with_tabu(
                Y, P, leverages, table, members, record_holders, record, margin, fruitless
            )
            chosen[places] = active[record_holders if has_record else members]
            self._move_to(chosen)
            gain = self.volume.log_mean - best[1].log_mean
            if has_record and gain > 0:  # or it was rounding noise
                best = self.chosen, self.volume
                if gain > max(room / 100, WORTHWHILE / 2):
                    fruitless = 0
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
        self.chosen, self.volume = chosen, Determinant.of(self._columns[:, chosen])

    def _whitened(self, positions: Indices) -> Array:
        """Return some columns as the kernels take them."""
        return np.ascontiguousarray(self._columns[:, positions].T @ self.volume.whitening.T)


def _leading(positions: Indices, priorities: Array, count: int) -> Indices:
    """Keep `count` positions or so: the best of all, and the best of their neighbourhoods."""
    if len(positions) <= count:
        return positions
    return positions[Ranking(count, len(positions)).keep(np.arange(len(positions)), priorities)]
