"""`error_curve`: the numbers for choosing k."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._inputs.arguments import check_flag
from .._inputs.arrays import as_source
from .._inputs.axes import kept
from .._inputs.labels import matrix_axis
from .._inputs.operands import right_hand_side
from .._inputs.point_arguments import check_selection
from .._inputs.sources import ColumnSource, DenseSource
from .._runtime import Array, Indices, Matrix, one_threaded_level, read_only, tuning
from .._runtime.blocks import adjoint, squared_norms
from .._runtime.noise import SUM_ERROR
from .._runtime.powers import near_one, rescale
from ._certify.basis import Basis
from ._certify.independence import independent_basis
from ._certify.qr import householder_qr
from ._certify.scores import squared_residuals
from ._reduce.moments import standardised
from ._reduce.row_factor import gram_factor
from ._sketch.row_sketch import project_into
from ._sketch.survey import survey

_ACCURACY = 1e-8  # of squared errors and singular values
_MOST_ITERATIONS = 40
_CONVERGED = 1e-5


@dataclass(frozen=True, eq=False)
class ErrorCurve:
    """Relative Frobenius errors for j = 0, 1, ..., k columns.

    Attributes
    ----------
    errors : (k + 1,) ndarray
        ``|A - C C^+ A|_F / |A|_F``, where C holds the first j columns of the selection.
    best : (k + 1,) ndarray
        The same for the truncated SVD, which no approximation of rank j can beat.
    """

    errors: Array
    best: Array


@one_threaded_level()
def error_curve(
    A: Matrix, selection: Any, *, center: bool = False, scale: bool = False, target: Any = None
) -> ErrorCurve:
    """Measure the error of every leading part of a selection, beside the least that is possible.

    If both sides of A exceed 2,048, `best` comes from an iteration, and may be slightly too high.

    Parameters
    ----------
    A, center, scale, target
        As in `select_columns`. Pass those that made the selection. With a target, both curves
        are the target's.
    selection : Selection, indices or labels

    Examples
    --------
    >>> error_curve([[3, 0], [0, 4]], [0, 1]).errors.round(2).tolist()
    [1.0, 0.8, 0.0]
    """
    source = as_source(A)
    if selection is None:
        raise TypeError("selection=None names no columns; pass a result of select_columns")
    chosen = check_selection("selection", selection, A, source)
    goal = None if target is None else read_target(A, source, target)
    source, rounding = standardised(source, center, check_flag("scale", scale) or goal is not None)
    shape = source.shape if goal is None else goal.shape
    is_large = min(shape) > max(tuning().largest_svd, 4 * len(chosen))
    if goal is not None:
        columns, goal = source.take(chosen), centred_target(goal, center, source.dtype)
        source = DenseSource(goal)
        if not is_large:
            sigma = scipy.linalg.svdvals(goal)
    elif is_large:
        source = survey(source).source
        columns = source.take(chosen)
    else:
        factor, columns, sigma, _ = condensed(source, chosen)
        source = DenseSource(factor)
    own = None if rounding is None else rounding[chosen]
    basis = independent_basis(np.arange(len(chosen)), columns, own)
    counts = np.arange(len(chosen) + 1)
    errors = leading_errors(source, basis.Q)
    best = _iterated(source, basis.Q, len(chosen)) if is_large else _tails(sigma**2, 0)
    errors = errors[basis.indices.searchsorted(counts)]
    best = np.minimum(best[np.minimum(counts, len(best) - 1)], errors)  # they may cross by rounding
    return ErrorCurve(read_only(errors), read_only(best))


def leading_errors(source: ColumnSource, Q: Array) -> Array:
    """Return the relative distances of a matrix from the spans of Q's first 0, 1, ... columns."""
    return _tails(squared_norms(_rows(source, Q).T), _left_over(source, Q))


def read_target(A: Any, source: ColumnSource, target: Any) -> Array:
    """Return a target as a matrix whose rows are in the order of A's."""
    goal = right_hand_side(target, source.shape[0], kept(matrix_axis(A, 0)), "target")
    if not (goal := goal if goal.ndim == 2 else goal[:, None]).shape[1]:
        raise ValueError("target has no columns; pass at least one")
    if goal.dtype.kind == "c" != source.dtype.kind:  # real columns fit both parts apart
        return np.hstack([goal.real, goal.imag])
    return goal


def centred_target(target: Array, center: Any, dtype: np.dtype[Any]) -> Array:
    """Return a target on a scale of about 1. It is centred before it is rounded to the type."""
    centred = standardised(DenseSource(near_one(target)[0]), center, False).source.whole()
    return near_one(centred)[0].astype(dtype)


class Condensed(NamedTuple):
    """A small matrix with the singular values of ``2**exponent A``, and columns that go with it.

    They leave of `factor` what the chosen columns leave of A.
    """

    factor: Array
    columns: Array
    singular_values: Array
    exponent: int


def condensed(source: ColumnSource, chosen: Indices) -> Condensed:
    """Reduce the longer side, by a Gram matrix if that resolves A and the chosen columns."""
    is_tall = source.shape[0] > source.shape[1]
    if not min(source.shape):
        return Condensed(np.zeros((1, 1)), np.zeros((1, len(chosen))), np.zeros(1), 0)
    found = gram_factor(source.transposed() if is_tall else source)
    sigma = scipy.linalg.svdvals(found.factor)
    assert found.error_bound is not None
    # No combination of unit length errs by more than the longest column does.
    error = found.error_bound.max() ** 2 / SUM_ERROR
    is_resolved = error <= _ACCURACY * sigma[: len(chosen) + 1][-1] ** 2
    if not is_resolved or (is_tall and not found.resolves(np.unique(chosen), _ACCURACY)):
        found = found.reflected()
        sigma = scipy.linalg.svdvals(found.factor)
    if is_tall:
        return Condensed(found.factor, found.factor[:, chosen], sigma, found.exponent)
    columns = rescale(source.take(chosen).astype(found.factor.dtype), found.exponent)
    return Condensed(found.factor.T, columns, sigma, found.exponent)


def _rows(source: ColumnSource, Q: Array) -> Array:
    rows = np.empty((Q.shape[1], source.shape[1]), source.dtype)
    if rows.size:
        project_into(source, "coordinates", adjoint(Q), rows)
    return rows


def _left_over(source: ColumnSource, Q: Array) -> float:
    if not min(source.shape):
        return 0.0
    return float(squared_residuals(source, Basis.of(np.full(Q.shape[1], -1), Q)).sum(dtype=float))


def _tails(squares: Array, rest: float) -> Array:
    """Sum from the end, as subtracting from the total would cancel."""
    tails = np.cumsum(np.append(squares, rest)[::-1], dtype=float)[::-1]
    return np.sqrt(tails / (tails[0] or 1))


def _iterated(source: ColumnSource, start: Array, k: int) -> Array:
    """Return the errors of the leading singular vectors in a subspace that is iterated."""
    extra = np.random.default_rng(0).standard_normal((len(start), 2 * k + 10 - start.shape[1]))
    Q, best = (
        householder_qr(np.hstack([start, extra], dtype=source.dtype))[0],
        np.full(k + 1, np.inf),
    )
    for _ in range(_MOST_ITERATIONS):
        V, R = householder_qr(adjoint(_rows(source, Q)))
        squares = scipy.linalg.svdvals(R).astype(float) ** 2
        before, best = best, _tails(squares, _left_over(source, Q))[: k + 1]
        if (before <= (1 + _CONVERGED) * best + np.finfo(source.dtype).eps).all():
            break
        Q = householder_qr(source.times(V))[0]
    return best
