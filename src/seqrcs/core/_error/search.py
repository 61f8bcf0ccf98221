"""Choose candidates to minimise the Frobenius error of projecting a target onto them.

A greedy pass takes the best column each time. It does poorly on smooth data, so the columns of
largest volume compete with it. Rounds of exchanges then improve the better of the two.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._inputs.sources import DenseSource
from ..._runtime import NO_INDICES, Array, Block, Indices, tuning
from ..._runtime.blocks import adjoint, gather, is_dense, join_sparse, multiply, squared_norms
from ..._runtime.powers import rescale
from .._certify.basis import Basis, basis_of
from .._certify.rules import Rules
from .._certify.scores import Scorer
from .._cost_model import error_sketch_size, reduction_pays_for_error
from .._pivot.exact import Target
from .._pivot.growth import exact_pivots, grow, in_pivot_order
from .._reduce.row_factor import RANKING_DIGITS, row_factor
from .._request import Outcome, Pool
from .._sketch.operators import CyclicOperator, draw_seed
from .._sketch.survey import survey
from .exchanges import Exchanges
from .greedy import greedy_by_error


@dataclass(frozen=True, eq=False)
class _Problem:
    """Some columns of A, and what they are to approximate, both in memory."""

    indices: Indices  # rising
    candidates: Block
    target: Block
    pool: Pool | None = None  # the same columns, if they are a dense sample of A's
    is_reduced: bool = False  # they are columns of A's row factor

    def basis(self, indices: Indices) -> Basis:
        """Return some columns of A, numbered as the candidates are."""
        positions = self.indices.searchsorted(indices)
        return Basis.of(positions, gather(self.candidates, positions))

    def error(self, basis: Basis) -> float:
        """Return the squared error that a basis leaves."""
        return float(Scorer(basis, 0)(self.target).gamma2.sum(dtype=np.float64))


def least_error(
    by_volume: Outcome, target: Array | None, rng: np.random.Generator
) -> tuple[Basis, Pool | None]:
    """Return the best columns found for the target, by default A, and the pool that held them.

    The rules of `by_volume` must ask for no swaps.
    """
    source, rules = by_volume.surveyed.source, by_volume.rules
    if _stays_sparse(by_volume):
        start = by_volume.with_basis(by_volume.basis.part(slice(rules.n_forced)))
        proposed = greedy_by_error(start, rng).basis.indices
        problem = _pose(by_volume, target, rng, proposed)
        greedy = problem.basis(proposed)
    else:
        problem = _pose(by_volume, target, rng)
        forced = problem.basis(by_volume.basis.indices[: rules.n_forced])
        pivots = partial(exact_pivots, target=Target(problem.target))
        greedy = grow(DenseSource(problem.candidates), forced, rules.for_pool(), pivots).basis
    best = _exchanged(problem, [problem.basis(by_volume.basis.indices), greedy], rules)
    best = best.part(_by_usefulness(best, problem.target, rules.n_forced))
    indices = problem.indices[best.indices]
    basis = basis_of(source, indices) if problem.is_reduced else best.renumbered(indices)
    return basis, problem.pool


def _exchanged(problem: _Problem, starts: list[Basis], rules: Rules) -> Basis:
    """Improve the better start by rounds in which each free column may be exchanged once."""
    error, best = min(((problem.error(start), start) for start in starts), key=lambda pair: pair[0])
    search = Exchanges(problem.candidates, problem.target, best, rules)
    sample, worthwhile = tuning().sampled_exchanges, tuning().worthwhile_round
    for _ in range(tuning().most_error_rounds):
        gain, count = 0.0, len(search.chosen) - rules.n_forced
        for done in range(1, count + 1):
            gain += search.exchange(rules.n_forced)
            if done >= sample and gain * count / done < worthwhile / 2 * error:
                break
        before, after = error, problem.error(basis := search.basis())
        if after < before:
            error, best = after, basis
        if not after < (1 - worthwhile) * before:
            break
    return best


def _by_usefulness(basis: Basis, target: Block, n_forced: int) -> Indices:
    """Order the columns so that each lowers the error most, given those before it."""
    order = np.append(np.arange(n_forced), n_forced + np.argsort(basis.indices[n_forced:]))
    within_span = multiply(adjoint(basis.Q), target)
    return in_pivot_order(Basis.of(order, basis.R[:, order]), n_forced, Target(within_span)).indices


def _is_reducible(outcome: Outcome) -> bool:
    source = outcome.surveyed.source
    return source.has_rows and reduction_pays_for_error(*source.shape, outcome.basis.rank)


def _stays_sparse(outcome: Outcome) -> bool:
    """Tell whether A is sparse, and too large for a dense copy, a factor or a sketch."""
    source = outcome.surveyed.source
    if not source.is_sparse or math.prod(source.shape) <= tuning().dense_entries:
        return False
    return not (
        _is_reducible(outcome) or error_sketch_size(*source.shape, outcome.basis.rank, True)
    )


def _pose(
    by_volume: Outcome, target: Array | None, rng: np.random.Generator, wanted: Indices = NO_INDICES
) -> _Problem:
    """Represent tall input by its row factor, and wide input by a sketch and a pool."""
    source, basis, excluded = by_volume.surveyed.source, by_volume.basis, by_volume.rules.excluded
    (d, n), pool = source.shape, None
    size, indices = error_sketch_size(d, n, basis.rank, source.is_sparse), np.arange(n)
    # Pivoting on volume passes over the typical columns, so random ones join in.
    count = min(tuning().candidates_per_pivot * basis.rank, n)
    typical = np.union1d(np.append(basis.indices, wanted), rng.choice(n, count, replace=False))
    matrix: Block
    if is_reduced := target is None and _is_reducible(by_volume):
        found = row_factor(source.transposed(), digits=1 / 3, needed=basis.indices)
        matrix = rescale(found.rounded(), -found.exponent)
    elif size is not None:
        indices = np.setdiff1d(typical, excluded)
        pool, matrix = Pool(indices, source.take(indices)), by_volume.surveyed.sketch
        if proposed := by_volume.pool:
            pool = pool.extended(proposed.indices, lambda new: proposed.columns[:, new])
        # The first sketch leaves the excluded columns out, but they count in the error.
        if target is None and (matrix is None or matrix.shape[1] < size or len(excluded)):
            matrix = survey(source, CyclicOperator(size, n, draw_seed(rng))).sketch
    elif _stays_sparse(by_volume):
        matrix = join_sparse(source.collect("gather", lambda _, block: block))
        longest = np.argsort(-squared_norms(matrix))[: count // 2]
        indices = typical if by_volume.surveyed.n_tied else np.union1d(typical, longest)
    elif isinstance(source, DenseSource) and source.is_in_place:
        matrix = source.array
    else:
        matrix = source.take(indices)
    goal: Block = matrix if target is None else target
    if is_dense(goal) and goal.shape[1] > 2 * d:
        goal = row_factor(DenseSource(goal), digits=RANKING_DIGITS).root
    if pool:
        return _Problem(pool.indices, pool.columns, goal, pool)
    indices = np.setdiff1d(indices, excluded)
    candidates = matrix[:, indices] if len(indices) < n else matrix
    return _Problem(indices, candidates, goal, is_reduced=is_reduced)
