"""The search for nearly the smallest ranks that meet a tolerance.

It doubles the ranks until a decomposition meets the tolerance. That generous one predicts the error
of all smaller ranks, and a few decompositions at the most promising of them correct the prediction.
Only a measured error is ever accepted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from ..._runtime import Array

R = TypeVar("R")
Ranks: TypeAlias = tuple[int, ...]

_REFINEMENTS = 8  # the most decompositions that follow the generous one
_WORTHWHILE = 1.1  # a smaller saving in size does not repay another decomposition
_NEAR = 1.5  # ranks that miss by less than this factor are tried if they save more than it
_NEGLIGIBLE = 1e-2  # of the tolerance; smaller errors say nothing about the prediction
_FAR_BELOW = 2  # a failure says nothing about ranks that are smaller by this factor in size
_LEAST_GAIN = 1 / 16  # of the best mode's gain; modes that gain less do not double the core


@dataclass(frozen=True, eq=False)
class Trial(Generic[R]):
    """A decomposition, with its error in the sense of the tolerance."""

    result: R
    ranks: Ranks  # below those asked for where the input has no further directions
    error: float
    # Entry [i, j, ...] of what this returns predicts the error at the ranks (i + 1, j + 1, ...).
    predict: Callable[[], Array]


@dataclass(frozen=True, eq=False)
class Search(Generic[R]):
    """How to decompose at given ranks, and what is wanted."""

    attempt: Callable[[Ranks], Trial[R]]
    rtol: float
    limits: Ranks
    size: Callable[[Sequence[Any]], Any] = sum  # of a result; also takes arrays of ranks

    def run(self, trial: Trial[R], asked: Ranks | None = None) -> Trial[R]:
        """Go on from a first trial. If the tolerance is out of reach, return the largest trial."""
        asked, trials = asked or trial.ranks, [trial]
        for _ in range(sum(limit.bit_length() for limit in self.limits)):  # each doubles a rank
            if not (growing := self._too_small(trial, asked)):
                break
            asked = tuple(
                min(2 * rank, self.limits[mode]) if mode in growing else rank
                for mode, rank in enumerate(asked)
            )
            trials.append(trial := self.attempt(asked))
        if self._best(trials).error > self.rtol or not all(trial.ranks):
            return trial

        grown = len(trials)
        for _ in range(_REFINEMENTS):
            if not (ranks := self._promising(trials, grown)):
                break
            trials.append(self.attempt(ranks))
        return self._best(trials)

    def _best(self, trials: list[Trial[R]]) -> Trial[R]:
        return min(trials, key=lambda trial: (trial.error > self.rtol, self.size(trial.ranks)))

    def _too_small(self, trial: Trial[R], asked: Ranks) -> list[int]:
        """Return the modes whose rank can and should double."""
        modes = [m for m, limit in enumerate(self.limits) if 0 < asked[m] == trial.ranks[m] < limit]
        if not modes or len(trial.ranks) == 1:
            return modes if trial.error > self.rtol else []
        squares = trial.predict() ** 2
        if trial.error <= self.rtol:
            # Where the best ranks use up a mode, more of it may save more in the others.
            ranks, _, errors = self._frontier(trial.predict(), math.inf)
            best = ranks[np.argmax(errors / errors[-1] * trial.error <= self.rtol)]
            return [mode for mode in modes if best[mode] == trial.ranks[mode]]
        # What the second half of a mode gained tells which modes hold the error up.
        gains = [
            squares.take((trial.ranks[mode] - 1) // 2, mode).flat[-1] - squares.flat[-1]
            for mode in modes
        ]
        return [
            mode
            for mode, gain in zip(modes, gains, strict=True)
            if gain >= _LEAST_GAIN * max(gains)
        ]

    def _frontier(self, errors: Array, largest: float) -> tuple[Array, Array, Array]:
        """Return by rising size the ranks that no smaller ones beat, their sizes and errors."""
        sizes = self.size(np.ix_(*(np.arange(1, rank + 1) for rank in errors.shape))).ravel()
        order = np.flatnonzero(sizes <= largest)
        order = order[np.argsort(sizes[order], kind="stable")]
        lowest = np.minimum.accumulate(errors.ravel()[order])
        kept = order[np.diff(lowest, prepend=np.inf) < 0]
        ranks = np.transpose(np.unravel_index(kept, errors.shape)) + 1
        return ranks, sizes[kept], errors.ravel()[kept]

    def _promising(self, trials: list[Trial[R]], grown: int) -> Ranks | None:
        """Return the ranks to try next. The first `grown` trials are those that doubled."""
        # A large selection may have no good small part, so the best prediction of any counts.
        errors = np.full(np.max([trial.ranks for trial in trials], axis=0), np.inf)
        trials = [trial for trial in trials if all(trial.ranks)]
        # A miss after the doubling enters only `ratios`, or it would hide the ranks just above it.
        for trial in trials[:grown] + [t for t in trials[grown:] if t.error <= self.rtol]:
            corner = errors[tuple(map(slice, trial.ranks))]
            np.minimum(corner, trial.predict(), out=corner)
        size = self.size(self._best(trials).ranks)
        ranks, sizes, predicted = self._frontier(errors, size / _WORTHWHILE)
        floor = _NEGLIGIBLE * self.rtol  # or at full rank a ratio would be one of rounding errors
        ratios = {
            self.size(t.ranks): max(t.error, floor)
            / max(errors[tuple(np.subtract(t.ranks, 1))], floor)
            for t in trials
        }
        known = sorted(ratios)
        expected = predicted * np.interp(sizes, known, [ratios[s] for s in known])

        missed = [s for trial in trials[grown:] if (s := self.size(trial.ranks)) < size]
        # Errors scatter from one rank to the next, so each further miss calls for a longer step.
        last = max(missed, default=0) * _WORTHWHILE ** ((len(missed) - 1) / 3)
        is_open = (expected <= self.rtol) & (sizes > last)
        if not is_open.any():
            # Interpolation magnifies noise the more, the larger the ranks, so ranks far below
            # the first ones may succeed where those failed.
            is_open = (predicted <= self.rtol) & (
                _FAR_BELOW * sizes <= min(size, self.size(trials[0].ranks))
            )
            for s in missed:
                is_open &= (sizes < s) | (sizes > s * _WORTHWHILE)
        if not is_open.any():
            # A fresh selection can beat any part of a larger one, so a near miss is worth a try
            # where the next ranks are much larger.
            is_open = (expected <= _NEAR * self.rtol) & (sizes > last) & (_NEAR * sizes < size)
        return tuple(ranks[is_open.argmax()].tolist()) if is_open.any() else None
