"""Choose candidates to minimise the Frobenius error of projecting a target onto them.

Adding column c lowers the squared error by ``|F^H c|^2 / |c|^2``, with c and the target F both
deflated. A greedy pass takes the best such column each time. It does poorly on smooth data, so the
columns of largest volume compete with it. Rounds of exchanges then improve the better of the two.
"""

import numpy as np
import scipy.linalg

from ..._inputs.sources import DenseSource
from ..._runtime import Array, Block
from ..._runtime.blocks import (
    abs2,
    adjoint,
    chunk_width,
    gather,
    is_dense,
    join_sparse,
    multiply,
    project_out,
    ranges,
    squared_norms,
)
from ..._runtime.noise import eps
from .._certify.basis import Basis
from .._certify.rules import Rules
from .._certify.scores import Scorer
from .._sketch.cost_model import stand_in_size
from .._sketch.operators import CyclicOperator, draw_seed
from .._sketch.row_space import row_factor
from .._sketch.survey import Survey, survey
from .repair import Pool

_DENSE_ENTRIES = 2**22  # a larger sparse matrix stays sparse
_MOST_ROUNDS = 8
_WORTHWHILE = 0.04  # a round that lowers the squared error by a smaller share is the last
_MOST_MISSES = 8  # candidates that fall short of their promise, before the figures are distrusted


def least_error(
    surveyed: Survey,
    proposed: Pool | None,
    rival: Basis,
    rules: Rules,
    target: Array | None,
    rng: np.random.Generator,
) -> tuple[Basis, Pool | None]:
    """Choose columns that approximate A, or `target`, at least as well as `rival` does.

    Wide input is represented by a sketch, and by a pool of candidates that is returned too.
    """
    source, pool = surveyed.source, None
    d, n = source.shape
    size = stand_in_size(d, n, rival.rank, source.is_sparse)
    # Pivoting on volume passes over the typical columns, so random ones join in.
    typical = np.union1d(rival.indices, rng.choice(n, min(40 * rival.rank, n), replace=False))
    stand_in: Block
    if size is not None:
        indices = np.setdiff1d(typical, rules.excluded)
        pool = Pool(indices, source.take(indices))
        if proposed is not None:
            pool = pool.extended(proposed.indices, lambda new: proposed.columns[:, new])
        indices, candidates, stand_in = pool.indices, pool.columns, surveyed.sketch
        # The first sketch leaves the excluded columns out, but they count in the error.
        if target is None and (stand_in is None or stand_in.shape[1] < size or len(rules.excluded)):
            stand_in = survey(source, CyclicOperator(size, n, draw_seed(rng))).sketch
    else:
        indices = np.arange(n)
        if source.is_sparse and d * n > _DENSE_ENTRIES:
            stand_in = join_sparse(source.collect("gather", lambda _, block: block))
            indices = np.union1d(typical, np.argsort(-squared_norms(stand_in))[: 20 * rival.rank])
        elif isinstance(source, DenseSource) and source.is_in_place:
            stand_in = source.array
        else:
            stand_in = source.take(indices)
        indices = np.setdiff1d(indices, rules.excluded)
        candidates = stand_in if len(indices) == n else stand_in[:, indices]
    target = stand_in if target is None else target
    if is_dense(target) and target.shape[1] > 2 * d:
        target = row_factor(DenseSource(target), digits=0.25).factor
    best = _minimise(
        candidates, target, rival.renumbered(indices.searchsorted(rival.indices)), rules
    )
    return best.renumbered(indices[best.indices]), pool


def _minimise(candidates: Block, target: Block, rival: Basis, rules: Rules) -> Basis:
    """Return the best selection found, numbered as the candidates are."""

    def measured(basis: Basis) -> tuple[float, Basis]:
        return float(Scorer(basis, 0)(target).gamma2.sum(dtype=np.float64)), basis

    forced = rival.part(slice(rules.n_forced))
    search = _Search(candidates, target, forced, rules)
    search.fill()
    error, best = min(measured(rival), measured(search.basis()), key=lambda pair: pair[0])
    if best is rival:
        search = _Search(candidates, target, rival, rules)
    for _ in range(_MOST_ROUNDS):
        for _ in range(len(search.chosen) - rules.n_forced):
            search.exchange(rules.n_forced)
        before, (after, basis) = error, measured(search.basis())
        if after < before:
            error, best = after, basis
        if not after < (1 - _WORTHWHILE) * before:
            break
    return best


class _Search:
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
        return Basis(chosen, gather(self._candidates, chosen))

    def fill(self) -> None:
        """Add the best candidates up to the limit, or until all the rest are within tolerance."""
        while len(self.chosen) < self._rules.limit and self._add_best(to_beat=-np.inf):
            pass

    def exchange(self, position: int) -> None:
        """Replace a chosen column if another gains more. Either moves to the end."""
        Q, R = scipy.linalg.qr_delete(self._Q, self._R, position, which="col", check_finite=False)
        removed = self.chosen.pop(position)
        self._Q, self._R = Q[:, : len(self.chosen)], R[: len(self.chosen)]
        q, length, weights = self._measure(removed)
        before, age = (self._numerators.copy(), self._lengths.copy(), self._peak), self._age
        self._update(q, weights, +1)
        self._lengths[removed] = 0
        if self._add_best(to_beat=(1 + self._eps**0.5) * float(abs2(weights).sum())):
            self._correct(removed, *self._measure(removed)[1:])
            return
        self._append(removed, q, length)
        if self._age == age + 1:  # the span is as it was
            (self._numerators, self._lengths, self._peak), self._age = before, age
        else:
            self._update(q, weights, -1)

    @property
    def _floor(self) -> float:
        return float(self._rules.threshold(len(self.chosen), self._Q.dtype)) ** 2

    def _add_best(self, to_beat: float) -> bool:
        """Add the candidate with the largest gain, if that exceeds `to_beat`."""
        misses = 0
        while True:
            usable = self._lengths > self._floor
            usable[self.chosen] = False
            if to_beat >= 0 and not usable.any():  # an exchange with nothing to offer
                return False
            # Once the numerators have lost half their digits, start afresh.
            faded = self._numerators.max(initial=0, where=usable) < self._eps**0.5 * self._peak
            if self._age and (faded or misses > _MOST_MISSES):
                self._recompute()
                continue
            # Short residuals magnify the numerators' rounding errors, so they must win by more
            # than that. This also keeps the selection well conditioned where all gains tie.
            certain = np.where(usable, self._numerators - 32 * self._eps * self._peak, -np.inf)
            gains = certain / np.where(usable, self._lengths, 1)
            best = int(gains.argmax())
            if not gains[best] > to_beat:
                return False
            q, length, weights = self._measure(best)
            gain = float(abs2(weights).sum())
            if length**2 > self._floor and gain > to_beat and gain >= 0.9 * gains[best]:
                self._append(best, q, length)
                self._update(q, weights, -1)
                return True
            self._correct(best, length, weights)
            misses += 1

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
        along, across = (
            multiply(v.conj()[None], self._candidates)[0].astype(wide, copy=False)
            for v in (q, pull)
        )
        self._lengths += sign * abs2(along)
        self._numerators += sign * (
            2 * gain**0.5 * (along.conj() * across).real + gain * abs2(along)
        )
        self._peak = max(self._peak, float(self._numerators.max()))
        self._age += 1
