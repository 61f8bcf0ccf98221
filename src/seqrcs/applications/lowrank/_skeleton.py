"""Choose the columns of a low-rank decomposition, on A or on a range sketch of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ..._inputs.sources import ColumnSource, DenseSource, DerivedSource, SparseSource, rescale
from ..._runtime.blocks import adjoint, within
from ..._runtime.noise import noise_floor
from ..._runtime.types import Array, Indices
from ...core._certify.basis import Basis
from ...core._certify.scan import Scan, scan
from ...core._driver import Outcome, Request, choose, final_indices, initial_state
from ...core._results import Certificate, certificate_from
from ...core._search.repair import Pool, basis_of, repair
from ...core._sketch.survey import Survey, survey
from .._accuracy.leading import longest_residuals, nested_order
from .._accuracy.promises import warn_if_missed, warn_if_weak
from .._accuracy.tolerance import Ranks, Search, Trial
from ._range_sketch import RangeSketch, poor_score


@dataclass(frozen=True, eq=False)
class Skeleton:
    """Columns and coefficients; `basis` and `scanned` are on the scale of `surveyed`."""

    indices: Indices
    basis: Basis
    coefficients: Any  # for the basis, without padding
    certificate: Certificate
    sketch_certificate: Certificate | None
    scanned: Scan
    surveyed: Survey
    is_sketched: bool  # the columns were proposed by a range sketch, and perhaps repaired since

    @property
    def worst(self) -> float:
        """The longest residual over A's longest column."""
        return self.scanned.largest_residual / (self.surveyed.longest or 1)

    def coordinates(self) -> ColumnSource:
        """Return ``Q^H A``, which costs no pass unless the coefficients are lazy."""
        if isinstance(self.coefficients, np.ndarray):
            return DerivedSource(DenseSource(self.coefficients), left=self.basis.R)
        return DerivedSource(self.surveyed.source, left=adjoint(self.basis.Q))


def find_skeleton(
    source: ColumnSource, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> Skeleton:
    """Choose columns, then fit and measure them on A in one pass, adding more if rtol needs it."""
    sketch = replace(sketch, objective=request.objective)
    if sketch.pays(source.shape, request):
        surveyed = survey(source)
        if sketched := sketch.choose(surveyed.source, request, rng):
            basis = basis_of(surveyed.source, sketched.basis.indices)
            return _fitted(source, surveyed, basis, request, sketched)
    outcome = choose(source, request, rng)
    return _fitted(source, outcome.surveyed, outcome.basis, request)


def smallest_skeleton(
    source: ColumnSource, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> Skeleton:
    """Meet the tolerance, without the columns that only a range sketch seemed to need."""
    assert request.rtol is not None
    generous = find_skeleton(source, request, sketch, rng)
    surveyed, basis = generous.surveyed, generous.basis
    if not generous.is_sketched or basis.rank < 2 or generous.worst > request.rtol:
        return generous
    coordinates, noise = generous.coordinates(), noise_floor(1, source.dtype)
    order, V = nested_order(basis.R, coordinates, request.objective)
    outside = np.full(source.shape[1], generous.scanned.largest_residual**2)  # at most
    outside[basis.indices] = 0
    errors = np.hypot(longest_residuals(coordinates, V, outside) / surveyed.longest, noise)

    def trial(found: Skeleton) -> Trial[Skeleton]:
        rank = found.basis.rank
        return Trial(found, (rank,), math.hypot(found.worst, noise), lambda: errors[:rank])

    def attempt(ranks: Ranks) -> Trial[Skeleton]:
        leading = order[: ranks[0]]
        start = Basis(basis.indices[leading], basis.columns[:, leading])
        return trial(_fitted(source, surveyed, start, replace(request, k=ranks[0], rtol=0.0)))

    # Saving a column or two does not repay a pass.
    search = Search(attempt, request.rtol, (basis.rank,), lambda ranks: ranks[0] + 10)
    found = [search.run(trial(generous)).result]
    if sharper := sketch.sharper(errors, request.rtol):
        found.append(smallest_skeleton(source, request, sharper, rng))
    return min(found, key=lambda skeleton: (skeleton.worst > search.rtol, skeleton.basis.rank))


def warn_of_shortfall(found: Skeleton, worst: float, request: Request) -> None:
    """Report an f or a tolerance that was missed; `worst` is the error in the latter's sense."""
    warn_if_weak(request, found.sketch_certificate or found.certificate)
    source, rank = found.surveyed.source, found.basis.rank
    if rank != request.k or rank == min(source.shape):
        warn_if_missed(request.rtol, worst)


def _fitted(
    source: ColumnSource,
    surveyed: Survey,
    basis: Basis,
    request: Request,
    sketched: Outcome | None = None,
) -> Skeleton:
    """Fit the coefficients, and repair on A whatever that scan finds wanting."""
    scaled, rules = surveyed.source, initial_state(surveyed, request)[1]
    coefficients: Any = None

    def repaired(basis: Basis, f: float) -> tuple[Basis, Scan]:
        own = replace(rules, f=f if request.objective == "volume" else math.inf)

        def measure(basis: Basis, _: Pool) -> Scan:
            nonlocal coefficients
            coefficients = None  # frees those of an earlier pass first
            if not source.is_lazy:
                coefficients = scaled.allocate("the coefficients", basis.rank, scaled.dtype)
            return scan(scaled, basis, own, coefficients=coefficients)

        return repair(scaled, basis, own, measure=measure)

    basis, scanned = repaired(basis, poor_score(request) if sketched else request.f)
    is_unchanged = sketched is not None and np.array_equal(basis.indices, sketched.basis.indices)
    if sketched and not is_unchanged and request.objective == "volume" and scanned.f > request.f:
        basis, scanned = repaired(basis, request.f)
    if source.is_lazy:
        coordinates = rescale(source.project(adjoint(basis.Q)), surveyed.exponent)
        coefficients = coordinates.map_blocks(_solved, basis.R, meta=coordinates._meta)
    n = source.shape[1]
    return Skeleton(
        final_indices(basis, request, n),
        basis,
        coefficients,
        certificate_from(scanned, basis.rank, n, surveyed.energy),
        sketched.certificate if sketched and is_unchanged else None,
        scanned,
        surveyed,
        is_sketched=sketched is not None,
    )


def _solved(coordinates: Array, R: Array) -> Array:
    return scipy.linalg.solve_triangular(R, coordinates) if coordinates.size else coordinates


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

    if isinstance(coefficients, np.ndarray):
        return patch(coefficients, 0)
    return coefficients.map_blocks(
        lambda block, block_info: patch(block.copy(), block_info[0]["array-location"][1][0]),
        chunks=((len(indices),), coefficients.chunks[1]),
        meta=coefficients._meta,
    )


def actual_columns(source: ColumnSource, skeleton: Skeleton) -> Any:
    """Return the chosen columns as the caller has them: unscaled, and sparse if A is."""
    if isinstance(source, SparseSource):
        return source.matrix[:, skeleton.indices]
    if skeleton.surveyed.exponent or len(skeleton.indices) > skeleton.basis.rank:
        return source.take(skeleton.indices)
    return skeleton.basis.columns
