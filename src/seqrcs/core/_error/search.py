"""Choose candidates to minimise the Frobenius error of projecting a target onto them.

Forward selection takes the best column each time. It does poorly on smooth data, so the columns of
largest volume compete with it. Exchanges then improve the better of the two.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._inputs.sources import DenseSource
from ..._runtime import Array, Block, Indices, tuning
from ..._runtime.blocks import adjoint, gather, is_dense, join_sparse, multiply, squared_norms
from ..._runtime.noise import eps
from ..._runtime.powers import rescale
from .._certify.basis import Basis, basis_of
from .._certify.qr import householder_qr
from .._certify.rules import Rules
from .._cost_model import error_sketch_size, reduction_pays_for_error, target_width
from .._pivot.exact import Target
from .._pivot.growth import in_pivot_order
from .._reduce.row_factor import RANKING_DIGITS, gram_factor, row_factor
from .._request import Outcome, Pool
from .._sketch.operators import CyclicOperator, draw_seed
from .._sketch.row_sketch import random_signs
from .._sketch.survey import survey
from .exchanges import Exchanges, squared_error

_LEAST_GAIN = 1e-6  # of the squared error


@dataclass(frozen=True, eq=False)
class _Problem:
    """Some columns of A, and what they are to approximate, both in memory."""

    indices: Indices  # rising
    candidates: Block
    target: Block
    pool: Pool | None = None  # the same columns, if they are a dense sample of A's
    is_reduced: bool = False  # they are columns of A's row factor


def least_error(
    by_volume: Outcome, target: Array | None, is_thorough: bool, rng: np.random.Generator
) -> tuple[Basis, Pool | None]:
    """Return the best columns found for the target, by default A, and the pool that held them.

    The rules of `by_volume` must ask for no swaps.
    """
    source, rules = by_volume.surveyed.source, by_volume.rules
    problem, given = _pose(by_volume, target, is_thorough, rng), by_volume.basis
    positions = problem.indices.searchsorted(given.indices)
    if problem.is_reduced or problem.candidates.dtype != source.dtype:
        given = Basis.of(positions, gather(problem.candidates, positions))
    # The noise is that of A's own precision, whichever the search works in.
    rules = replace(rules, tolerance=rules.threshold(given.rank - 1, source.dtype))
    search = _searched(problem, given.renumbered(positions), rules, is_thorough)
    chosen = _by_usefulness(problem, search.indices, search.projection(), rules.n_forced)
    indices = problem.indices[chosen]
    if problem.is_reduced:
        return basis_of(source, indices), None
    columns = gather(problem.candidates, chosen).astype(source.dtype, copy=False)
    return Basis.of(indices, columns), problem.pool


def _searched(problem: _Problem, by_volume: Basis, rules: Rules, is_thorough: bool) -> Exchanges:
    """Improve the better of two starts, or both, by exchanges for as long as that is worthwhile."""
    begin = partial(
        Exchanges, problem.candidates, problem.target, limit=by_volume.rank, rules=rules
    )
    count = by_volume.rank - rules.n_forced
    share = _LEAST_GAIN if is_thorough else tuning().worthwhile_gain / count

    def improved(search: Exchanges) -> Exchanges:
        for _ in range(tuning().most_exchanges * count):
            if not search.exchange_best(share):
                break
        return search

    search = begin(by_volume.leading(rules.n_forced))
    for _ in range(count):
        if not search.add_best():
            break
    if is_thorough:
        return min(improved(search), improved(begin(by_volume)), key=lambda found: found.error)
    if squared_error(problem.target, by_volume.Q) < search.error:
        del search
        search = begin(by_volume)
    return improved(search)


def _by_usefulness(problem: _Problem, chosen: Indices, Q: Array, n_forced: int) -> Indices:
    """Order columns with the span of Q so that each lowers the error most, given those before."""
    chosen = np.append(chosen[:n_forced], np.sort(chosen[n_forced:]))
    columns, target = (
        multiply(adjoint(Q), X) for X in (gather(problem.candidates, chosen), problem.target)
    )
    return in_pivot_order(Basis.of(chosen, columns), n_forced, Target(target)).indices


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
    by_volume: Outcome, target: Array | None, is_thorough: bool, rng: np.random.Generator
) -> _Problem:
    """Represent tall input by its row factor, and wide input by a sketch and a pool."""
    source, basis, excluded = by_volume.surveyed.source, by_volume.basis, by_volume.rules.excluded
    (d, n), pool = source.shape, None
    size, indices = error_sketch_size(d, n, basis.rank, source.is_sparse), np.arange(n)
    count = min(tuning().candidates_per_pivot * basis.rank, n)

    def typical() -> Indices:
        """Pivoting on volume passes over the typical columns, so random ones join in."""
        return np.union1d(basis.indices, rng.choice(n, count, replace=False))

    matrix: Block
    if is_reduced := target is None and _is_reducible(by_volume):
        found = row_factor(source.transposed(), digits=1 / 3, needed=basis.indices)
        matrix = rescale(found.rounded(), -found.exponent)
    elif is_thorough and source.is_sparse:
        matrix = join_sparse(source.collect("gather", lambda _, block: block))
    elif size is not None and not is_thorough:
        indices = np.setdiff1d(typical(), excluded)
        pool, matrix = Pool(indices, source.take(indices)), by_volume.surveyed.sketch
        if proposed := by_volume.pool:
            pool = pool.extended(proposed.indices, lambda new: proposed.columns[:, new])
        # The first sketch leaves the excluded columns out, but they count in the error.
        if target is None and (matrix is None or matrix.shape[1] < size or len(excluded)):
            matrix = survey(source, CyclicOperator(size, n, draw_seed(rng))).sketch
    elif _stays_sparse(by_volume):
        matrix = join_sparse(source.collect("gather", lambda _, block: block))
        longest = np.argsort(-squared_norms(matrix))[: count // 2]
        indices = typical() if by_volume.surveyed.n_tied else np.union1d(typical(), longest)
    elif isinstance(source, DenseSource) and source.is_in_place:
        matrix = source.array
    else:
        matrix = source.take(indices)
    goal: Block = matrix if target is None else target
    if pool:
        indices, candidates = pool.indices, pool.columns
    else:
        indices = np.setdiff1d(indices, excluded) if len(excluded) else indices
        candidates = matrix[:, indices] if len(indices) < n else matrix
    if is_dense(candidates) and candidates.size <= tuning().dense_entries:
        # Gains are differences of fourth powers, of which single precision resolves few.
        wide, is_own = np.result_type(source.dtype, np.float64), goal is candidates
        candidates = candidates.astype(wide, copy=False)
        goal = candidates if is_own else goal.astype(wide, copy=False)
    if is_dense(goal):
        goal = _narrowed(goal, candidates.shape[1], basis, rng)
    return _Problem(indices, candidates, goal, pool, is_reduced)


def _root(target: Array, basis: Basis) -> Array:
    """Return a square T with a multiple of the target's ``T T^H``, which resolves its residual."""
    found = gram_factor(DenseSource(target))
    energy = float(squared_norms(found.root).sum(dtype=float))
    left = squared_error(found.root, basis.Q.astype(target.dtype, copy=False))
    is_resolved = left > eps(np.float64) ** (1 - RANKING_DIGITS) * energy
    return (found if is_resolved else found.reflected()).root


def _narrowed(target: Array, n: int, basis: Basis, rng: np.random.Generator) -> Array:
    """Return a T with the target's ``T T^H``, or with its leading part if that is unaffordable."""
    (d, width), source = target.shape, DenseSource(target)
    size = target_width(d, n, basis.rank, min(d, width))
    if size == min(d, width):
        return _root(target, basis) if width > 2 * d else target
    return source.times(householder_qr(adjoint(source.project(random_signs(size, source, rng))))[0])
