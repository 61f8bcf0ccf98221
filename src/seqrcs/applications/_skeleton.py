"""Choose the columns of a low-rank decomposition, on A or on a range sketch of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ..core._basis import Basis
from ..core._blocks import adjoint, within
from ..core._results import Certificate, certificate_from
from ..core._scan import Scan, scan
from ..core._se_qrcs import Request, choose, final_indices, initial_state
from ..core._sources import ColumnSource, SparseSource, rescale
from ..core._strong import Pool, basis_of, repair
from ..core._survey import Survey, survey
from ..core._types import Array, Indices
from ._range_sketch import RangeSketch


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


def find_skeleton(
    source: ColumnSource, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> Skeleton:
    """Choose columns, then fit and measure them on A in one pass, adding more if rtol needs it."""
    sketched = None
    if sketch.pays(source.shape, request):
        surveyed = survey(source)
        sketched = sketch.choose(surveyed.source, request, rng)
    if sketched is None:
        outcome = choose(source, request, rng)
        surveyed, basis, rules = outcome.surveyed, outcome.basis, outcome.rules
    else:
        basis = basis_of(surveyed.source, sketched.basis.indices)
        rules = initial_state(surveyed, request)[1]
    scaled, rules = surveyed.source, replace(rules, f=math.inf)
    coefficients: Any = None

    def measure(basis: Basis, _: Pool) -> Scan:
        nonlocal coefficients
        coefficients = None  # frees those of an earlier pass first
        if not source.is_lazy:
            coefficients = scaled.allocate("the coefficients", basis.rank, scaled.dtype)
        return scan(scaled, basis, rules, coefficients=coefficients)

    basis, scanned = repair(scaled, basis, rules, measure=measure)
    if source.is_lazy:
        coordinates = rescale(source.project(adjoint(basis.Q)), surveyed.exponent)
        coefficients = coordinates.map_blocks(_solved, basis.R, meta=coordinates._meta)
    n = source.shape[1]
    is_unchanged = sketched is not None and np.array_equal(basis.indices, sketched.basis.indices)
    return Skeleton(
        final_indices(basis, request, n),
        basis,
        coefficients,
        certificate_from(scanned, basis.rank, n, surveyed.energy),
        sketched.certificate if sketched is not None and is_unchanged else None,
        scanned,
        surveyed,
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
