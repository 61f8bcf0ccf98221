"""The route for many more rows than columns: select on a small factor with A's Gram matrix.

How accurate the factor must be depends on the selection. So the cheapest one is tried first, and
its rounding errors are then traced through the figures that the selection reports.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import Array, Indices
from ..._runtime.blocks import abs2, adjoint, gather, squared_norms
from ..._runtime.noise import SUM_ERROR, eps, noise_floor
from .._certify.basis import Basis
from .._certify.scan import Scan, scan
from .._reduce.reduction import Preconditioner, Reduction, reduce_rows
from .._request import Outcome

_REFINEMENTS = 3  # each gains seven digits
_GRAM_ERROR = SUM_ERROR * eps(np.float64)  # at most, relative to the two columns' norms
_TOLERATED = 4  # times the error in a score that orthogonal transformations would leave
_MEASURED = 4  # of the scores that lead within their error; more can only be ties


def on_reduction(source: ColumnSource, decide: Callable[[ColumnSource], Outcome]) -> Outcome:
    """Let `decide` work on the factor, as accurate as its outcome needs, and refer that to A."""
    reduction = reduce_rows(source)
    outcome, refinements = decide(reduction.stand_in()), 0
    while not (found := _confirmed(reduction, outcome)):
        T = Preconditioner.of(outcome.basis, *_coordinates(outcome))
        del outcome  # it holds several matrices of the factor's size
        refinements += 1
        reduction = reduction.refined(T) if refinements <= _REFINEMENTS else reduction.reflected()
        outcome = decide(reduction.stand_in())
    if reduction.factor.dtype != source.dtype:
        found = _with_precise_residuals(found, reduction.factor, outcome)
    basis, stand_in = outcome.basis, (outcome.surveyed.source, outcome.basis)
    return outcome.settled(
        found,
        surveyed=replace(outcome.surveyed, source=reduction.source, exponent=reduction.exponent),
        basis=Basis.found(reduction.source, basis.indices, omega2=basis.omega2, stand_in=stand_in),
    )


def _confirmed(reduction: Reduction, outcome: Outcome) -> Scan | None:
    """Return the figures as a scan of A would give them, or None if the factor lacks the digits."""
    basis, rules, found = outcome.basis, outcome.rules, outcome.exact_scan()
    if reduction.doubt is None or not reduction.doubt.any():
        return found
    on_basis = float(reduction.magnified(basis.indices, basis.inverse).max(initial=0))
    if basis.rank == len(reduction.factor):  # with nothing to score, only the rank must be sure
        return found if _GRAM_ERROR * on_basis < 1e-3 else None
    others, coordinates, gamma2 = _coordinates(outcome)
    X = basis.coefficients(coordinates)
    on_residuals = reduction.magnified(basis.indices, X, others)
    lengths = squared_norms(reduction.factor)
    if not _are_residuals_sure(outcome, others, gamma2, _GRAM_ERROR * on_residuals, lengths):
        return None

    scores, omega = abs2(X) + np.outer(basis.omega2, gamma2), basis.omega_max()
    on_scores = omega**2 * on_residuals / scores.max(axis=0, initial=1)
    error = eps(np.float64) * max(on_basis, on_scores.max())
    if error <= _TOLERATED * eps(basis.dtype) * omega * math.sqrt(lengths.max()):
        return found
    if not error <= math.sqrt(eps(np.float64)):
        return None
    scores[: rules.n_forced] = scores[:, others.searchsorted(rules.excluded)] = 0
    f = _measured_score(reduction, basis, others, X, scores, SUM_ERROR * error)
    is_largest = found.f == found.f_unrestricted
    return replace(found, f=f, f_unrestricted=f if is_largest else max(f, found.f_unrestricted))


def _with_precise_residuals(found: Scan, factor: Array, outcome: Outcome) -> Scan:
    """Measure residuals near the noise on the factor as it was before rounding shortened some."""
    basis, rules = outcome.basis, outcome.rules
    noise = noise_floor(basis.rank, basis.dtype) * rules.longest
    if basis.rank == len(factor) or found.largest_residual > noise:
        return found
    precise = Basis(basis.indices, gather(factor, basis.indices))
    measured = scan(DenseSource(factor), precise, rules.without_swaps())
    return replace(
        found, largest_residual=measured.largest_residual, residual_energy=measured.residual_energy
    )


def _coordinates(outcome: Outcome) -> tuple[Indices, Array, Array]:
    """Return the columns that are not chosen, their coordinates and their squared residuals."""
    basis, factor = outcome.basis, outcome.surveyed.source
    if known := basis.known:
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
    reduction: Reduction, basis: Basis, others: Indices, X: Array, scores: Array, error: float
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
    V = np.zeros((len(reduction.factor), 2, len(i)), X.dtype)
    V[basis.indices, 0], V[others[j], 0, swaps] = leaving * X[i, j] - X[:, j], 1
    V[basis.indices, 1] = leaving
    entering2, leaving2 = reduction.lengths_of(V.reshape(len(V), -1)).reshape(2, -1)
    return math.sqrt((entering2 / leaving2).max())
