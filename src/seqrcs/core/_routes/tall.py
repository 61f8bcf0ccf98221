"""The route for many more rows than columns: select on A's row factor.

How accurate the factor must be depends on the selection. So the cheapest one is tried first, and
its rounding errors are then traced through the figures that the selection reports.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._inputs.sources import AffineSource, ColumnSource, DenseSource
from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import abs2, adjoint, gather, squared_norms
from ..._runtime.narrow import product_and_norms
from ..._runtime.noise import SUM_ERROR, eps, noise_floor
from ..._runtime.powers import is_safe_scale
from .._certify.basis import Basis
from .._certify.scan import Scan, scan
from .._reduce.gram import sum_over_chunks
from .._reduce.preconditioner import Preconditioner
from .._reduce.row_factor import RowFactor, gram_factor, until_accepted
from .._reduce.scaling import normalised
from .._request import Outcome

_TOLERATED = 4  # times the error in a score that orthogonal transformations would leave
_MEASURED = 4  # of the scores that lead within their error; more can only be ties


def on_row_factor(
    source: ColumnSource, excluded: Indices, decide: Callable[[ColumnSource], Outcome]
) -> Outcome:
    """Let `decide` work on the row factor, as accurate as its outcome needs."""
    first, exponent, damping = gram_factor(source.transposed()), 0, 0
    if len(excluded) and not _is_safe_without(excluded, first):
        source, exponent, damping = normalised(source, excluded)
        first = gram_factor(source.transposed())
    scaled = AffineSource(source, exponent=first.exponent) if first.exponent else source

    def judge(reduced: RowFactor) -> Outcome | Preconditioner:
        outcome = decide(DenseSource(reduced.rounded()))
        if not (found := _confirmed(reduced, outcome)):
            return Preconditioner.of_basis(outcome.basis, *_coordinates(outcome))
        if reduced.factor.dtype != scaled.dtype:
            found = _with_precise_residuals(found, reduced.factor, outcome)
        surveyed = replace(outcome.surveyed, damping=damping)
        tall = replace(surveyed, source=scaled, exponent=exponent + reduced.exponent)
        return replace(outcome, surveyed=surveyed, scanned=found, tall=tall)

    return until_accepted(first, judge)


def _is_safe_without(excluded: Indices, reduced: RowFactor) -> bool:
    allowed = np.delete(squared_norms(reduced.factor), excluded)
    return is_safe_scale(allowed.max(initial=0), reduced.rows.dtype)


def _confirmed(reduced: RowFactor, outcome: Outcome) -> Scan | None:
    """Return the figures as a scan of A would give them, or None if the factor lacks the digits."""
    basis, rules, found = outcome.basis, outcome.rules, outcome.exact_scan()
    if reduced.error_bound is None or not reduced.error_bound.any():
        return found
    on_basis = float(reduced.errors(basis.indices, basis.inverse).max(initial=0))
    if basis.rank == len(reduced.factor):  # with nothing to score, only the rank must be sure
        return found if on_basis < 1e-3 else None
    others, coordinates, gamma2 = _coordinates(outcome)
    X = basis.coefficients(coordinates)
    on_residuals = reduced.errors(basis.indices, X, others)
    lengths = squared_norms(reduced.factor)
    if not _are_residuals_sure(outcome, others, gamma2, on_residuals, lengths):
        return None

    scores, omega = abs2(X) + np.outer(basis.omega2, gamma2), basis.omega_max()
    on_scores = omega**2 * on_residuals / scores.max(axis=0, initial=1)
    error = max(on_basis, on_scores.max()) / SUM_ERROR  # an ordinary sum loses one rounding
    if error <= _TOLERATED * eps(basis.dtype) * omega * math.sqrt(lengths.max()):
        return found
    if not error <= math.sqrt(eps(np.float64)):
        return None
    scores[: rules.n_forced] = scores[:, others.searchsorted(rules.excluded)] = 0
    f = _measured_score(reduced, basis, others, X, scores, SUM_ERROR * error)
    is_largest = found.f == found.f_unrestricted
    return replace(found, f=f, f_unrestricted=f if is_largest else max(f, found.f_unrestricted))


def _with_precise_residuals(found: Scan, factor: Array, outcome: Outcome) -> Scan:
    """Measure residuals near the noise on the factor as it was before rounding shortened some."""
    basis, rules = outcome.basis, outcome.rules
    noise = noise_floor(basis.rank, basis.dtype) * rules.longest
    if basis.rank == len(factor) or found.largest_residual > noise:
        return found
    precise = Basis.of(basis.indices, gather(factor, basis.indices))
    measured = scan(DenseSource(factor), precise, rules.without_swaps())
    return replace(
        found, largest_residual=measured.largest_residual, residual_energy=measured.residual_energy
    )


def _coordinates(outcome: Outcome) -> tuple[Indices, Array, Array]:
    """Return the columns that are not chosen, their coordinates and their squared residuals."""
    basis, factor = outcome.basis, outcome.surveyed.source
    if known := outcome.known:
        return known.others, known.coordinates(slice(None)), known.gamma2
    others = np.delete(np.arange(factor.shape[1]), basis.indices)
    columns = factor.take(others)
    coordinates = adjoint(basis.Q) @ columns
    return others, coordinates, squared_norms(columns - basis.Q @ coordinates)


def _are_residuals_sure(
    outcome: Outcome, others: Indices, gamma2: Array, errors: Array, lengths: Array
) -> bool:
    """Tell whether errors in the squared residuals leave half their digits, or are mere noise."""
    basis, rules = outcome.basis, outcome.rules
    half, noise = math.sqrt(eps(basis.dtype)), noise_floor(basis.rank, basis.dtype)
    if errors.sum() > half * gamma2.sum(dtype=np.float64) + noise**2 * lengths.sum():
        return False
    limits = np.full(len(lengths), math.inf)
    if basis.rank < rules.limit:  # every allowed column was found to be within the threshold
        visible = noise * rules.longest
        if outcome.request.rtol:  # one below single precision's noise must still be seen to fail
            finest = noise_floor(basis.rank, np.float64) * rules.longest
            visible = min(visible, max(rules.tolerance, finest))
        limits[:] = max(half * rules.tolerance**2, visible**2 / 4)
    forced = outcome.request.forced  # those left out were found to depend on the rest
    limits[forced] = noise**2 * lengths[forced] / 4
    return bool((errors <= np.maximum(limits[others], half * gamma2)).all())


def _measured_score(
    reduced: RowFactor, basis: Basis, others: Indices, X: Array, scores: Array, error: float
) -> float:
    """Measure the leading scores on A, each as the ratio of two distances from a span.

    A distance is a minimum, so coefficients with half the digits give it with all of them.
    """
    flat = scores.ravel()
    leading = np.flatnonzero(flat > max(flat.max() * (1 - error) - error, 0))
    if not len(leading):
        return 0.0
    i, j = np.unravel_index(leading[np.argsort(-flat[leading])[:_MEASURED]], scores.shape)
    swaps = np.arange(len(i))
    leaving = basis.inverse @ adjoint(basis.inverse[i]) / basis.omega2[i]
    leaving[i, swaps] = 1
    V = np.zeros((len(reduced.factor), 2, len(i)), X.dtype)
    V[basis.indices, 0], V[others[j], 0, swaps] = leaving * X[i, j] - X[:, j], 1
    V[basis.indices, 1] = leaving
    left = V.reshape(len(V), -1).T.astype(reduced.rows.dtype)

    def squares(chunk: Block) -> Array:
        return squared_norms(product_and_norms(left, chunk, False)[0].T)[None]

    lengths = sum_over_chunks(reduced.rows, "certify", squares, (1, len(left))).real
    entering2, leaving2 = lengths.reshape(2, -1)
    return math.sqrt((entering2 / leaving2).max())
