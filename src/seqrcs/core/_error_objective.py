"""Choose candidates to minimise the Frobenius error of projecting a target onto them.

Adding column c lowers the squared error by ``|F^H c|^2 / |c|^2``, with c and the target F both
deflated. A greedy pass takes the best such column each time; an exchange pass then removes each
chosen column in turn and takes the best replacement. A second such pass would gain under 1%.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from ._basis import Basis
from ._blocks import abs2, adjoint, chunk_width, deflate, gather, is_dense, ranges, squared_norms
from ._greedy import greedy_pivots
from ._operators import CyclicOperator, draw_seed
from ._row_space import row_factor
from ._rules import Rules
from ._sources import DenseSource
from ._strong import Pool
from ._survey import Survey, survey
from ._types import Array, Block, Indices

_DENSE_ENTRIES = 2**22  # a larger sparse matrix stays sparse


def least_error(
    surveyed: Survey,
    pool: Pool | None,
    forced: Basis,
    rules: Rules,
    target: Array | None,
    rng: np.random.Generator,
) -> Basis:
    """Choose from the pool, or without one from the source, to approximate A or `target`."""
    source = surveyed.source
    d, n = source.shape
    stand_in: Block
    if pool is not None:
        indices, candidates, stand_in = pool.indices, pool.columns, surveyed.sketch
        if len(rules.excluded):  # the sketch left them out, but they count in the error
            stand_in = survey(source, CyclicOperator(stand_in.shape[1], n, draw_seed(rng))).sketch
    else:
        indices = np.arange(n)
        if source.is_sparse and d * n > _DENSE_ENTRIES:
            stand_in = scipy.sparse.hstack(source.collect("gather", lambda _, b: b), format="csc")
            pivots = greedy_pivots(source, rules, forced.indices, forced.Q)
            longest = np.argsort(-squared_norms(stand_in))[: 20 * len(pivots)]
            indices = np.concatenate([pivots, longest, typical_columns(n, len(pivots), rng)])
        elif isinstance(source, DenseSource) and source.is_in_place:
            stand_in = source.array
        else:
            stand_in = source.take(indices)
        indices = np.setdiff1d(indices, rules.excluded)
        candidates = stand_in if len(indices) == n else stand_in[:, indices]
    target = stand_in if target is None else target
    if is_dense(target) and target.shape[1] > 2 * d > 0:
        target = row_factor(DenseSource(target), digits=0.25).factor
    start = forced.renumbered(indices.searchsorted(forced.indices))
    chosen = _minimise(candidates, target, start, rules)
    return Basis(indices[chosen], gather(candidates, chosen))


def typical_columns(n: int, k: int, rng: np.random.Generator) -> Indices:
    """Draw random candidates: pivoting on volume passes over the typical columns."""
    return rng.choice(n, min(40 * max(k, 1), n), replace=False)


def _minimise(candidates: Block, target: Block, start: Basis, rules: Rules) -> Indices:
    """Extend `start`, the forced columns, and return positions among the candidates."""
    search = _Search(candidates, target, start, rules.threshold**2)
    search.fill(rules.limit)
    for _ in range(len(search.chosen) - start.rank):
        search.exchange(start.rank)
    search.fill(rules.limit)
    return np.array(search.chosen, dtype=np.intp)


class _Search:
    """Keeps each candidate's numerator and denominator up to date for one product a step."""

    def __init__(self, candidates: Block, target: Block, start: Basis, floor: float) -> None:
        self._candidates, self._target, self._floor = candidates, target, floor
        self._Q, self._R = np.array(start.Q, order="F"), np.array(start.R, order="F")
        self.chosen: list[int] = start.indices.tolist()
        self._eps = float(np.finfo(candidates.dtype).eps)
        self._numerators, self._lengths = np.empty((2, candidates.shape[1]))
        self._recompute()

    def _project_out(self, columns: Array) -> Array:
        for _ in range(2):
            deflate(columns, self._Q, adjoint(self._Q) @ columns)
        return columns

    def _residual(self, candidate: int) -> Array:
        return self._project_out(gather(self._candidates, np.array([candidate])))[:, 0]

    def _recompute(self) -> None:
        d, count = self._candidates.shape
        for part in ranges(count, chunk_width(d)):
            residuals = self._project_out(
                gather(self._candidates, np.arange(part.start, part.stop))
            )
            self._lengths[part] = squared_norms(residuals)
            # Normalised first: the numerator has the fourth power of the data's scale.
            residuals /= np.sqrt(np.maximum(squared_norms(residuals), self._floor))
            gains = squared_norms((adjoint(residuals) @ self._target).T)
            self._numerators[part] = gains * self._lengths[part]
        self._lengths[self.chosen] = 0
        self._peak = float(self._numerators.max(initial=0))
        self._is_fresh = True

    def fill(self, size: int) -> None:
        """Add the best candidates until there are `size`, or all the rest are in the span."""
        misses = 0
        while len(self.chosen) < size:
            usable = self._usable()
            # Updates cancel: once the numerators have lost half their digits, start afresh.
            faded = self._numerators.max(initial=0, where=usable) < self._eps**0.5 * self._peak
            if (faded or misses > 8 or not usable.any()) and not self._is_fresh:
                self._recompute()
                misses = 0
                continue
            if not usable.any():
                return
            if not self._try_add(*self._best(usable)):
                misses += 1

    def _usable(self) -> Array:
        usable = self._lengths > self._floor
        usable[self.chosen] = False
        return usable

    def _best(self, usable: Array) -> tuple[int, float]:
        # Short residuals magnify the numerators' rounding errors, so they must win by more than
        # that. This also keeps the selection well conditioned where all gains tie.
        certain = np.where(usable, self._numerators - 32 * self._eps * self._peak, -np.inf)
        gains = certain / np.where(usable, self._lengths, 1)
        best = int(gains.argmax())
        return best, float(gains[best])

    def _try_add(self, candidate: int, promised: float) -> bool:
        """Add a candidate if its true gain is about what was promised; else correct its figures."""
        residual = self._residual(candidate)
        length = float(np.linalg.norm(residual))
        if length**2 <= self._floor:
            self._lengths[candidate] = 0
            return False
        q = residual / length
        gain = float(abs2(q.conj() @ self._target).sum())
        if gain < 0.9 * promised:
            self._lengths[candidate], self._numerators[candidate] = length**2, gain * length**2
            return False
        self._append(candidate, q, length)
        self._update(q, -1)
        return True

    def _append(self, candidate: int, q: Array, length: float) -> None:
        k, column = len(self.chosen), gather(self._candidates, np.array([candidate]))[:, 0]
        R = np.zeros((k + 1, k + 1), self._R.dtype, order="F")
        R[:k, :k], R[:k, k], R[k, k] = self._R, column @ self._Q.conj(), length
        self._Q, self._R = np.concatenate([self._Q.T, q[None]]).T, R
        self.chosen.append(candidate)

    def exchange(self, position: int) -> None:
        """Return a chosen column to the candidates, and append the best candidate."""
        Q, R = scipy.linalg.qr_delete(self._Q, self._R, position, which="col", check_finite=False)
        removed = self.chosen.pop(position)
        self._Q, self._R = Q[:, : len(self.chosen)], R[: len(self.chosen)]
        freed = self._residual(removed)
        length = float(np.linalg.norm(freed))
        before = self._numerators.copy(), self._lengths.copy()
        self._update(freed / length, +1)
        usable = self._usable()
        if usable[removed] and self._best(usable)[0] == removed:  # the span is as it was
            self._numerators, self._lengths = before
            self._append(removed, freed / length, length)
        else:
            self.fill(len(self.chosen) + 1)

    def _update(self, q: Array, sign: int) -> None:
        """Move the direction q into (-1) or out of (+1) the span."""
        weights = q.conj() @ self._target
        gain = float(abs2(weights).sum())
        if gain:
            pull = self._project_out((self._target @ (weights.conj() / gain**0.5))[:, None])[:, 0]
            pull -= q * (q.conj() @ pull)
        else:
            pull = np.zeros_like(q)
        # Two matrix-vector products: for one with two rows, BLAS would first copy the candidates.
        wide = np.result_type(q, np.float64)
        along, across = ((v.conj() @ self._candidates).astype(wide, copy=False) for v in (q, pull))
        self._lengths += sign * abs2(along)
        self._numerators += sign * (
            2 * gain**0.5 * (along.conj() * across).real + gain * abs2(along)
        )
        self._peak = max(self._peak, float(self._numerators.max()))
        self._is_fresh = False
