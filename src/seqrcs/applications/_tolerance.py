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

from ..core._types import Array

R = TypeVar("R")
Ranks: TypeAlias = tuple[int, ...]

_REFINEMENTS = 8  # the most decompositions that follow the generous one
_WORTHWHILE = 1.1  # a smaller saving in size does not repay another decomposition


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
        asked, earlier = asked or trial.ranks, []
        while True:
            growing = [
                mode
                for mode, limit in enumerate(self.limits)
                if 0 < asked[mode] == trial.ranks[mode] < limit
            ]
            if not (growing := self._too_small(trial, growing)):
                break
            earlier.append(trial)
            asked = tuple(
                min(2 * rank, self.limits[mode]) if mode in growing else rank
                for mode, rank in enumerate(asked)
            )
            trial = self.attempt(asked)
        met = [t for t in (*earlier, trial) if t.error <= self.rtol]
        if not met or not all(trial.ranks):
            return trial
        return self._refined(trial, earlier, min(met, key=lambda t: self.size(t.ranks)))

    def _too_small(self, trial: Trial[R], modes: list[int]) -> list[int]:
        """Return those of the modes whose rank should double."""
        if not modes or len(trial.ranks) == 1:
            return modes if trial.error > self.rtol else []
        squares = trial.predict() ** 2
        if trial.error <= self.rtol:
            # Where the best ranks use up a mode, more of it may save more in the others.
            ranks, _, errors = self._frontier(trial)
            best = ranks[np.argmax(errors / errors[-1] * trial.error <= self.rtol)]
            return [mode for mode in modes if best[mode] == trial.ranks[mode]]
        # What the second half of a mode gained tells which modes hold the error up.
        gains = [
            squares.take((trial.ranks[mode] - 1) // 2, mode).flat[-1] - squares.flat[-1]
            for mode in modes
        ]
        return [mode for mode, gain in zip(modes, gains, strict=True) if gain >= max(gains) / 16]

    def _frontier(self, trial: Trial[R]) -> tuple[Array, Array, Array]:
        """Return by rising size the ranks that no smaller ones beat, their sizes and errors."""
        errors = trial.predict()
        sizes = self.size(np.ix_(*(np.arange(1, rank + 1) for rank in trial.ranks))).ravel()
        order = np.argsort(sizes, kind="stable")
        lowest = np.minimum.accumulate(errors.ravel()[order])
        kept = order[np.diff(lowest, prepend=np.inf) < 0]
        ranks = np.transpose(np.unravel_index(kept, errors.shape)) + 1
        return ranks, sizes[kept], errors.ravel()[kept]

    def _refined(self, generous: Trial[R], earlier: list[Trial[R]], best: Trial[R]) -> Trial[R]:
        ranks, sizes, predicted = self._frontier(generous)
        # Measured over predicted errors, by size.
        ratios = {
            self.size(t.ranks): t.error / generous.predict()[tuple(r - 1 for r in t.ranks)]
            for t in (*earlier, generous)
            if all(0 < r <= most for r, most in zip(t.ranks, generous.ranks, strict=True))
        }
        missed: list[float] = []  # sizes
        for _ in range(_REFINEMENTS):
            known, size = sorted(ratios), self.size(best.ranks)
            expected = predicted * np.interp(sizes, known, [ratios[s] for s in known])
            below = [s for s in missed if s < size]
            # Each miss lengthens the step, so that a bad prediction cannot stall the search.
            last, step = max(below, default=0), _WORTHWHILE ** (len(below) ** 2 / 2)
            is_open = (sizes > min(last * step, math.sqrt(last * size))) & (expected <= self.rtol)
            is_open &= sizes * _WORTHWHILE <= size
            if not is_open.any():
                # The error of interpolation rises and falls with the ranks, so far smaller ones
                # may yet succeed.
                is_open = (predicted <= self.rtol) & (2 * sizes <= size)
                for s in below:
                    is_open &= (sizes < s) | (sizes > s * _WORTHWHILE)
            if not is_open.any():
                break
            position = is_open.argmax()
            trial = self.attempt(tuple(ranks[position].tolist()))
            ratios[sizes[position]] = trial.error / predicted[position]
            if trial.error <= self.rtol:
                best = trial
            else:
                missed.append(sizes[position])
        return best
