"""Columns that predict a target, or that explain a share of it or of A."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._inputs.arguments import check_flag, check_real
from .._inputs.axes import kept, labels_at
from .._inputs.readers.base import Axis
from .._inputs.sources import AffineSource, ColumnSource, DenseSource, StackedSource
from .._runtime import Array, Indices, one_threaded_level, read_only, tuning, warn
from .._runtime.noise import noise_floor
from ._audit import audited
from ._centred import choose_centred
from ._cost_model import reduction_pays_for_error
from ._error_curve import centred_target, leading_errors, read_target
from ._objectives import LeastError
from ._reduce.moments import standardised
from ._reduce.row_factor import row_factor
from ._request import Outcome, Request
from ._results import Selection
from ._shortfall import padded

_FIRST_TRY = 8  # columns, which then double


class _Trial(NamedTuple):
    """The leading columns of a selection, and the relative error that they leave."""

    outcome: Outcome
    indices: Indices  # with all forced ones
    independent: Indices
    error: float


def check_aims(
    A: Any, source: ColumnSource, target: Any, explained: Any, rtol: Any, oversample: bool
) -> tuple[Array | None, float | None]:
    """Return the target as a matrix, and the share, for as far as they are given."""
    if oversample and (target is not None or explained is not None):
        raise ValueError(
            "oversample=True chooses a design, which has no error to lower; leave it out, or "
            "target and explained"
        )
    if explained is not None:
        if not 0 < (explained := check_real("explained", explained)) <= 1:
            raise ValueError(
                f"explained={explained:g} must be above 0 and at most 1; for 90%, pass 0.9"
            )
        if rtol is not None:
            raise ValueError("explained and rtol both say when to stop; pass only one of them")
    return None if target is None else read_target(A, source, target), explained


@one_threaded_level()
def select_for(
    source: ColumnSource,
    axis: Axis | None,
    request: Request,
    rng: np.random.Generator,
    target: Array | None,
    explained: float | None,
    center: Any,
    scale: Any,
) -> Selection:
    """Do the work of `select_columns`, if it has a target or a share."""
    is_rescaled = not check_flag("scale", scale) and target is not None
    matrix, rounding = standardised(source, center, scale or is_rescaled)
    weights = matrix.weights if is_rescaled and isinstance(matrix, AffineSource) else None
    goal = None if target is None else centred_target(target, center, source.dtype)
    matrix, goal = _at_hand(matrix, goal, request.expected_rank(source.shape))
    objective = LeastError(request.objective.f, False, goal, is_thorough=goal is not None)
    plan = replace(request, objective=objective, error_breaks_ties=goal is None)

    def attempt(k: int | None, enough: float = -1) -> _Trial:
        return _leading(choose_centred(matrix, replace(plan, k=k), rng, rounding), goal, enough)

    if explained is None:
        found = attempt(request.k)
        found.outcome.warn_of_shortfall()
        indices = padded(found.outcome)
    else:
        found = _fewest(attempt, request, source, explained)
        indices = found.indices
    certificate = None
    if request.objective.certify:
        certificate = audited(_in_own_units(matrix, weights), rounding, found.independent, request)
    return Selection(
        indices=read_only(indices.copy()),
        rank=len(found.independent),
        certificate=certificate,
        n_candidates=found.outcome.n_candidates,
        labels=labels_at(axis, indices),
        passes=source.ledger.passes,
        _independent=read_only(found.independent.copy()),
        _among=source.shape[1],
        _axis=kept(axis, indices),
        target_error=None if target is None else found.error,
    )


def _at_hand(matrix: ColumnSource, goal: Array | None, k: int) -> tuple[ColumnSource, Array | None]:
    """Return a pair with the same errors that is quicker to search, if there is one."""
    (d, n), width = matrix.shape, 0 if goal is None else goal.shape[1]
    is_streamed = matrix.out_of_core and n + width <= min(d, tuning().largest_factor)
    if matrix.has_rows and n and (is_streamed or reduction_pays_for_error(d, n + width, k)):
        rows = matrix.transposed()
        F = row_factor(rows if goal is None else StackedSource(goal.T, rows), digits=0.5).rounded()
        return DenseSource(np.array(F[:, width:])), None if goal is None else F[:, :width].copy()
    if d * n <= tuning().dense_entries or (goal is not None and not matrix.is_sparse):
        return DenseSource.holding(matrix), goal
    return matrix, goal


def _in_own_units(matrix: ColumnSource, weights: Array | None) -> ColumnSource:
    """Undo the weights of the columns, but for a common factor."""
    if weights is None or not weights.any():
        return matrix
    units = np.divide(
        weights[weights > 0].min(), weights, np.zeros_like(weights), where=weights > 0
    )
    return AffineSource(matrix, weights=units)


def _leading(outcome: Outcome, goal: Array | None, enough: float) -> _Trial:
    """Keep the fewest leading columns whose error is within `enough`, or else all."""
    basis, first, indices = outcome.basis, outcome.rules.n_forced, outcome.unpadded
    errors = leading_errors(outcome.surveyed.source if goal is None else DenseSource(goal), basis.Q)
    rank = min(first + int(np.count_nonzero(errors[first:] > enough)), basis.rank)
    size = len(indices) - basis.rank + rank
    return _Trial(outcome, indices[:size], basis.indices[:rank], float(errors[rank]))


def _fewest(
    attempt: Callable[[int, float], _Trial], request: Request, source: ColumnSource, share: float
) -> _Trial:
    """Find a size that explains the share, while one column fewer does not.

    No selection leaves more than forward selection does, so that would need at least as many.
    """
    (d, n), forced = source.shape, len(request.forced)
    limit = min(d + forced, n - len(request.excluded)) if request.k is None else request.k
    enough = max(math.sqrt(1 - share), 4 * noise_floor(min(limit, d), source.dtype))
    failed, k = forced - 1, min(forced + _FIRST_TRY, limit)
    while (best := attempt(k, enough)).error > enough:
        if k == limit or len(best.indices) < k:
            warn(
                f"could not reach explained={share:g}: the {len(best.indices)} columns explain "
                f"{1 - best.error**2:.6g}; "
                + ("raise k" if len(best.indices) == request.k else "no allowed column adds more")
            )
            return best
        failed, k = k, min(2 * k, limit)
    # A selection of its own often beats the leading part of a larger one, but not by much.
    step = 1
    while (size := len(best.indices)) > failed + 1:
        k = max(size - step, (failed + size) // 2)
        if (trial := attempt(k, enough)).error > enough:
            failed = k
        else:
            best, step = trial, 2 * step
    return best
