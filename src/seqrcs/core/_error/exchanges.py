"""Exchange candidates by how much they lower the Frobenius error of a target.

Adding column c lowers the squared error by ``|F^H c|^2 / |c|^2``, with c and the target F both
deflated.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._runtime import Array, Block
from ..._runtime.blocks import (
    abs2,
    adjoint,
    chunk_width,
    gather,
    multiply,
    project_out,
    ranges,
    squared_norms,
)
from ..._runtime.noise import eps
from .._certify.basis import Basis
from .._certify.rules import Rules

_MOST_MISSES = 8  # candidates that fall short of their promise, before the figures are distrusted


class _Removed(NamedTuple):
    """A column that has left, as `_measure` finds it, and the figures from before it did."""

    candidate: int
    q: Array
    length: float
    weights: Array
    figures: tuple[Array, Array, float]
    age: int


class Exchanges:
    """Keeps each candidate's numerator and denominator up to date for one product a step.

    Those updates cancel, so they only rank the candidates. A gain is measured before it is taken.
    """

    def __init__(self, candidates: Block, target: Block, start: Basis, rules: Rules) -> None:
        self._candidates, self._target, self._rules = candidates, target, rules
        self._Q, self._R = np.array(start.Q, order="F"), np.array(start.R, order="F")
        self.chosen: list[int] = start.indices.tolist()
        self._eps = eps(candidates.dtype)
        self._numerators, self._lengths = np.empty((2, candidates.shape[1]))
        self._peak = 0.0  # the largest numerator, which sets the size of their errors
        self._age = 0  # updates since the figures were computed afresh
        self._recompute()

    def basis(self) -> Basis:
        """Factor the chosen columns afresh."""
        chosen = np.array(self.chosen, dtype=np.intp)
        return Basis.of(chosen, gather(self._candidates, chosen))

    def exchange(self, position: int) -> float:
        """Replace a chosen column if another gains more, and return by how much.

        Either moves to the end.
        """
        removed = self._take_out(position)
        own = float(abs2(removed.weights).sum())
        if (gain := self._add_best(to_beat=(1 + self._eps**0.5) * own)) is None:
            self._put_back(removed)
            return 0.0
        self._correct(removed.candidate, *self._measure(removed.candidate)[1:])
        return gain - own

    def _take_out(self, position: int) -> _Removed:
        Q, R = scipy.linalg.qr_delete(self._Q, self._R, position, which="col", check_finite=False)
        index = self.chosen.pop(position)
        self._Q, self._R = Q[:, : len(self.chosen)], R[: len(self.chosen)]
        figures = self._numerators.copy(), self._lengths.copy(), self._peak
        removed = _Removed(index, *self._measure(index), figures, self._age)
        self._update(removed.q, removed.weights, +1)
        self._lengths[index] = 0
        return removed

    def _put_back(self, removed: _Removed) -> None:
        self._append(removed.candidate, removed.q, removed.length)
        if self._age == removed.age + 1:  # the span is as it was
            self._numerators, self._lengths, self._peak = removed.figures
            self._age = removed.age
        else:
            self._update(removed.q, removed.weights, -1)

    def _usable(self, is_distrusted: bool = False) -> Array:
        """Mark the candidates that may join, and renew figures that lack half their digits."""
        usable = self._above_floor()
        faded = self._numerators.max(initial=0, where=usable) < self._eps**0.5 * self._peak
        if self._age and (faded or is_distrusted):
            self._recompute()
            return self._above_floor()
        return usable

    def _above_floor(self) -> Array:
        usable = self._lengths > self._floor
        usable[self.chosen] = False
        return usable

    @property
    def _floor(self) -> float:
        return float(self._rules.threshold(len(self.chosen), self._Q.dtype)) ** 2

    def _add_best(self, to_beat: float) -> float | None:
        """Add the candidate with the largest gain, if that exceeds `to_beat`, and return that."""
        for misses in range(2 * _MOST_MISSES):
            if not (self._lengths > self._floor).any():  # nothing to offer
                return None
            usable = self._usable(is_distrusted=misses == _MOST_MISSES)
            # Short residuals magnify the numerators' rounding errors, so they must win by more
            # than that. This also keeps the selection well conditioned where all gains tie.
            error = 32 * self._eps * self._peak
            certain = np.where(usable, self._numerators - error, -np.inf)
            gains = certain / np.where(usable, self._lengths, 1)
            best = int(gains.argmax())
            if not gains[best] > to_beat:
                return None
            # Duplicates tie within their errors, and the first of them is taken.
            is_tied = gains >= gains[best] - error / self._lengths[best]
            best = int((is_tied & (gains > to_beat)).argmax())
            q, length, weights = self._measure(best)
            gain = float(abs2(weights).sum())
            if length**2 > self._floor and gain > to_beat and gain >= 0.9 * gains[best]:
                self._append(best, q, length)
                self._update(q, weights, -1)
                return gain
            self._correct(best, length, weights)
        return None

    def _measure(self, candidate: int) -> tuple[Array, float, Array]:
        """Return the direction and length of a residual, and the target's coordinates along it."""
        residual = project_out(gather(self._candidates, np.array([candidate])), self._Q)
        length = float(np.sqrt(squared_norms(residual)[0]))
        q = residual[:, 0] / (length or 1)
        return q, length, multiply(q.conj()[None], self._target)[0]

    def _correct(self, candidate: int, length: float, weights: Array) -> None:
        self._lengths[candidate] = length**2
        self._numerators[candidate] = float(abs2(weights).sum()) * length**2

    def _recompute(self) -> None:
        d, count = self._candidates.shape
        for part in ranges(count, chunk_width(d)):
            columns = gather(self._candidates, np.arange(part.start, part.stop))
            residuals = project_out(columns, self._Q)
            self._lengths[part] = lengths = squared_norms(residuals)
            # Normalised first: the numerator has the fourth power of the data's scale.
            residuals /= np.sqrt(np.maximum(lengths, self._floor))
            gains = squared_norms(multiply(adjoint(residuals), self._target).T)
            self._numerators[part] = gains * self._lengths[part]
        self._lengths[self.chosen] = 0
        self._peak = float(self._numerators.max(initial=0))
        self._age = 0

    def _append(self, candidate: int, q: Array, length: float) -> None:
        k, column = len(self.chosen), gather(self._candidates, np.array([candidate]))
        R = np.zeros((k + 1, k + 1), self._R.dtype, order="F")
        R[:k, :k], R[:k, k:], R[k, k] = self._R, multiply(adjoint(self._Q), column), length
        self._Q, self._R = np.concatenate([self._Q.T, q[None]]).T, R
        self.chosen.append(candidate)

    def _update(self, q: Array, weights: Array, sign: int) -> None:
        """Move the direction q into (-1) or out of (+1) the span."""
        gain, pull = float(abs2(weights).sum()), np.zeros_like(q)
        if gain:
            pull = project_out(self._target @ (weights.conj() / gain**0.5)[:, None], self._Q)[:, 0]
            pull -= q * (q.conj() @ pull)
        # Two matrix-vector products: for one with two rows, BLAS would first copy the candidates.
        wide = np.result_type(q, np.float64)
        is_known = self._candidates is self._target
        along = weights if is_known else multiply(q.conj()[None], self._candidates)[0]
        across = multiply(pull.conj()[None], self._candidates)[0]
        along, across = along.astype(wide, copy=False), across.astype(wide, copy=False)
        self._lengths += sign * abs2(along)
        self._numerators += sign * (
            2 * gain**0.5 * (along.conj() * across).real + gain * abs2(along)
        )
        self._peak = max(self._peak, float(self._numerators.max()))
        self._age += 1
