"""Choose candidates to minimise the Frobenius error of projecting a target onto them.

A greedy pass takes the best column each time. It does poorly on smooth data, so the columns of
largest volume compete with it. Rounds of exchanges then improve the better of the two.
"""

from dataclasses import replace

import numpy as np

from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import adjoint, gather, is_dense, join_sparse, multiply, squared_norms
from ..._runtime.noise import eps
from ..._runtime.powers import rescale
from .._certify.basis import Basis
from .._certify.rules import Rules
from .._certify.scores import Scorer
from .._cost_model import reduction_pays_for_error, stand_in_size
from .._pivot.repair import basis_of
from .._reduce.reduction import reduce_rows
from .._reduce.row_space import row_factor
from .._request import Outcome, Pool
from .._sketch.operators import CyclicOperator, draw_seed
from .._sketch.survey import survey
from .bounded_error import bounded_exchanges
from .exchanges import Exchanges

_DENSE_ENTRIES = 2**22  # a larger sparse matrix stays sparse
_MOST_ROUNDS = 8
_SAMPLE = 32  # exchanges that show whether the rest of a long round is worth making
_WORTHWHILE = 0.04  # a round that lowers the squared error by a smaller share is the last


class ErrorSearch:
    """Chooses columns that approximate A, or a target, on stand-ins that fit in memory.

    Wide input is represented by a sketch and a `pool` of candidates, and tall input by its factor.
    """

    pool: Pool | None = None

    def __init__(self, rival: Outcome, target: Array | None, rng: np.random.Generator) -> None:
        self._source = source = rival.surveyed.source
        self.is_for_source, self._is_reduced = target is None, False
        (d, n), rank, excluded = source.shape, rival.basis.rank, rival.rules.excluded
        size, indices = stand_in_size(d, n, rank, source.is_sparse), np.arange(n)
        # Pivoting on volume passes over the typical columns, so random ones join in.
        typical = np.union1d(rival.basis.indices, rng.choice(n, min(40 * rank, n), replace=False))
        stand_in: Block
        if target is None and source.has_rows and reduction_pays_for_error(d, n, rank):
            stand_in, self._is_reduced = _factor(source, rival), True
        elif size is not None:
            indices = np.setdiff1d(typical, excluded)
            self.pool, stand_in = Pool(indices, source.take(indices)), rival.surveyed.sketch
            if proposed := rival.pool:
                self.pool = self.pool.extended(
                    proposed.indices, lambda new: proposed.columns[:, new]
                )
            # The first sketch leaves the excluded columns out, but they count in the error.
            if target is None and (stand_in is None or stand_in.shape[1] < size or len(excluded)):
                stand_in = survey(source, CyclicOperator(size, n, draw_seed(rng))).sketch
        elif source.is_sparse and d * n > _DENSE_ENTRIES:
            stand_in = join_sparse(source.collect("gather", lambda _, block: block))
            longest = np.argsort(-squared_norms(stand_in))[: 20 * rank]
            indices = typical if rival.surveyed.n_tied else np.union1d(typical, longest)
        elif isinstance(source, DenseSource) and source.is_in_place:
            stand_in = source.array
        else:
            stand_in = source.take(indices)
        self._stand_in, self._indices = stand_in, np.setdiff1d(indices, excluded)
        self._target = stand_in if target is None else target
        if is_dense(self._target) and self._target.shape[1] > 2 * d:
            self._target = row_factor(DenseSource(self._target), digits=0.25).factor
        self._list_candidates()

    def admit(self, indices: Indices) -> bool:
        """Make these columns candidates too, and tell whether any was not."""
        if np.isin(indices, self._indices).all():
            return False
        if self.pool:
            self.pool = self.pool.extended(indices, lambda new: self._source.take(indices[new]))
        self._indices = np.union1d(self._indices, indices)
        self._list_candidates()
        return True

    def minimise(self, rival: Basis, rules: Rules) -> Basis:
        """Return the best selection found, which on the stand-ins is no worse than the rival."""
        rival = self._local(rival)
        search = Exchanges(self._candidates, self._target, rival.part(slice(rules.n_forced)), rules)
        search.fill()
        error, best = min(map(self._measured, (rival, search.basis())), key=lambda pair: pair[0])
        if best is rival:
            search = Exchanges(self._candidates, self._target, rival, rules)
        for _ in range(_MOST_ROUNDS):
            gain, count = 0.0, len(search.chosen) - rules.n_forced
            for done in range(1, count + 1):
                gain += search.exchange(rules.n_forced)
                if done >= _SAMPLE and gain * count / done < _WORTHWHILE / 2 * error:
                    break
            before, (after, basis) = error, self._measured(search.basis())
            if after < before:
                error, best = after, basis
            if not after < (1 - _WORTHWHILE) * before:
                break
        self._least = error
        return self._original(best)

    def within_bound(self, start: Basis, rules: Rules, penalty: float) -> Basis:
        """After `minimise`, return a selection of small error that no candidate beats by over f."""
        start, enough = self._local(start), (1 + _WORTHWHILE / 2) * self._least
        found = bounded_exchanges(self._candidates, self._target, start, rules, penalty, enough)
        return self._original(found)

    def by_usefulness(self, basis: Basis, rules: Rules) -> Basis:
        """Order the columns so that each lowers the error most, given those before it."""
        forced = np.arange(rules.n_forced)
        rising = np.append(forced, len(forced) + np.argsort(basis.indices[len(forced) :]))
        own = self._local(basis).part(rising)
        R, target = own.R, multiply(adjoint(own.Q), self._target)  # only their span matters
        if target.shape[1] > len(target):
            target = adjoint(np.asarray(np.linalg.qr(adjoint(target), mode="r")))
        search = Exchanges(R, target, Basis(forced, R[:, forced]), replace(rules, tolerance=0))
        search.fill()
        return basis.part(rising[search.chosen]) if len(search.chosen) == basis.rank else basis

    def _list_candidates(self) -> None:
        if self.pool:
            self._indices, self._candidates = self.pool.indices, self.pool.columns
        elif len(self._indices) < self._stand_in.shape[1]:
            self._candidates = self._stand_in[:, self._indices]
        else:
            self._candidates = self._stand_in

    def _measured(self, basis: Basis) -> tuple[float, Basis]:
        return float(Scorer(basis, 0)(self._target).gamma2.sum(dtype=np.float64)), basis

    def _local(self, basis: Basis) -> Basis:
        """Return the same columns, numbered as the candidates are."""
        self.admit(basis.indices)
        positions = self._indices.searchsorted(basis.indices)
        if self._is_reduced:
            return Basis(positions, gather(self._candidates, positions))
        return basis.renumbered(positions)

    def _original(self, basis: Basis) -> Basis:
        indices = self._indices[basis.indices]
        return basis_of(self._source, indices) if self._is_reduced else basis.renumbered(indices)


def _factor(source: ColumnSource, rival: Outcome) -> Array:
    """Return a small matrix with A's residuals, from its Gram matrix if that resolves them."""
    reduction = reduce_rows(source)
    if rival.basis.omega_max() * rival.rules.longest > eps(np.float64) ** (-1 / 3):
        reduction = reduction.reflected()
    return rescale(reduction.stand_in().array, -reduction.exponent)
