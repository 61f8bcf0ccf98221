"""Choose the columns of a low-rank decomposition, on A or on a range sketch of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._inputs.readers import storage_of
from ..._inputs.sources import AffineSource, ColumnSource, DenseSource
from ..._runtime import Array, Indices, warn_if_missed
from ..._runtime.blocks import adjoint, within
from ..._runtime.noise import noise_floor
from ...core._internal import (
    Certificate,
    Outcome,
    Proposal,
    Request,
    basis_of,
    choose,
    fit,
    survey,
)
from .._accuracy.leading import longest_residuals, nested_order
from .._accuracy.tolerance import Ranks, Search, Trial
from ._range_sketch import RangeSketch, poor_score

_PASS_COST = 10  # columns added to each size in the search, as saving one or two repays no pass


@dataclass(frozen=True, eq=False, kw_only=True)
class Skeleton(Outcome):
    """Columns that were fitted on A."""

    coefficients: Any  # for the basis, without padding
    sketch_certificate: Certificate | None
    is_sketched: bool  # the columns were proposed by a range sketch, and perhaps repaired since

    @property
    def worst(self) -> float:
        """The longest residual over A's longest column, which only rounding can put above 1."""
        return min(self.exact_scan().largest_residual / (self.surveyed.longest or 1), 1.0)

    @property
    def certificate(self) -> Certificate:
        """Measured on A."""
        measured = super().certificate
        assert measured is not None
        return measured

    def coordinates(self) -> ColumnSource:
        """Return ``Q^H A``, which costs no pass unless the coefficients are lazy."""
        if isinstance(self.coefficients, np.ndarray):
            return AffineSource(DenseSource(self.coefficients), left=self.basis.R)
        return AffineSource(self.surveyed.source, left=adjoint(self.basis.Q))


def find_skeleton(
    source: ColumnSource, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> Skeleton:
    """Choose columns, then fit and measure them on A in one pass, adding more if rtol needs it."""
    sketch = replace(sketch, objective=request.objective)
    if sketch.pays(source, request):
        surveyed = survey(source)
        if sketched := sketch.choose(surveyed.source, request, rng):
            basis = basis_of(surveyed.source, sketched.basis.indices)
            return _fitted(source, request.start(surveyed).with_basis(basis), request, sketched)
    return _fitted(source, choose(source, request, rng), request)


def smallest_skeleton(
    source: ColumnSource, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> Skeleton:
    """Meet the tolerance, without the columns that only a range sketch seemed to need."""
    rtol = request.rtol
    assert rtol is not None
    first, errors = _pruned_skeleton(source, request, sketch, rng)
    if errors is None or not sketch.needs_power_iteration(errors, rtol):
        return first
    second = _pruned_skeleton(source, request, replace(sketch, power_iterations=1), rng)[0]
    return min(first, second, key=lambda found: (found.worst > rtol, found.basis.rank))


def _pruned_skeleton(
    source: ColumnSource, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> tuple[Skeleton, Array | None]:
    """Cut down a sketched selection, and return it with the errors by rank if those were needed."""
    assert request.rtol is not None
    generous = find_skeleton(source, request, sketch, rng)
    surveyed, basis = generous.surveyed, generous.basis
    if not generous.is_sketched or basis.rank < 2 or generous.worst > request.rtol:
        return generous, None
    coordinates, noise = generous.coordinates(), noise_floor(1, source.dtype)
    order, V = nested_order(basis.R, coordinates, request.objective)
    outside = np.full(source.shape[1], generous.exact_scan().largest_residual ** 2)  # at most
    outside[basis.indices] = 0
    errors = np.hypot(longest_residuals(coordinates, V, outside) / surveyed.longest, noise)

    def trial(found: Skeleton) -> Trial[Skeleton]:
        rank = found.basis.rank
        return Trial(found, (rank,), math.hypot(found.worst, noise), lambda: errors[:rank])

    def attempt(ranks: Ranks) -> Trial[Skeleton]:
        start = request.start(surveyed).with_basis(basis.part(order[: ranks[0]]))
        return trial(_fitted(source, start, replace(request, k=ranks[0], rtol=0.0)))

    search = Search(attempt, request.rtol, (basis.rank,), lambda ranks: ranks[0] + _PASS_COST)
    return search.run(trial(generous)).result, errors


def warn_of_shortfall(found: Skeleton, worst: float, request: Request) -> None:
    """Report an f or a tolerance that was missed; `worst` is the error in the latter's sense."""
    request.objective.warn_if_weak(found.sketch_certificate or found.certificate)
    source, rank = found.surveyed.source, found.basis.rank
    if rank != request.k or rank == min(source.shape):
        warn_if_missed(request.rtol, worst)


def _fitted(
    source: ColumnSource,
    start: Proposal,
    request: Request,
    sketched: Outcome | None = None,
) -> Skeleton:
    """Fit the coefficients, and repair on A whatever that scan finds wanting."""
    objective = request.objective
    lenient = replace(objective, f=poor_score(request)) if sketched else objective
    found, coefficients = fit(source, start, replace(request, objective=lenient))
    is_unchanged = sketched and np.array_equal(found.basis.indices, sketched.basis.indices)
    is_weak = not objective.seeks_error and found.exact_scan().f > objective.f
    if sketched and not is_unchanged and is_weak:
        del coefficients  # before the next ones are allocated
        found, coefficients = fit(source, found, request)
    return Skeleton(
        **vars(found),
        coefficients=coefficients,
        sketch_certificate=sketched.certificate if sketched and is_unchanged else None,
        is_sketched=sketched is not None,
    )


def interpolating(coefficients: Any, indices: Indices) -> Any:
    """Add zero rows for padding, and make the chosen columns' coefficients exactly I."""
    order = np.argsort(indices)
    wanted = indices[order]

    def patch(block: Array, start: int) -> Array:
        if len(block) < len(indices):
            block = np.pad(block, ((0, len(indices) - len(block)), (0, 0)))
        own = within(wanted, start, block.shape[1])
        block[:, own] = 0
        block[order[wanted.searchsorted(own + start)], own] = 1
        return block

    return storage_of(coefficients).map_blocks(coefficients, patch, len(indices))


def actual_columns(source: ColumnSource, skeleton: Skeleton) -> Any:
    """Return the chosen columns as the caller has them: unscaled, and sparse if A is."""
    indices = skeleton.indices
    if source.is_sparse or skeleton.surveyed.exponent or len(indices) > skeleton.basis.rank:
        return source.take_as_stored(indices)
    return skeleton.basis.columns
