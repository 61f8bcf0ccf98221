"""Measure and mend columns that were chosen on another matrix, or for another rank."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from .._inputs.readers import storage_of
from .._inputs.sources import ColumnSource
from .._runtime import Array, Indices
from .._runtime.blocks import adjoint
from .._runtime.powers import rescale
from ._certify.basis import Basis
from ._certify.rules import Rules
from ._certify.scan import Scan, scan
from ._pivot.repair import basis_of, repair
from ._request import Outcome, Pool, Request
from ._sketch.survey import Survey, survey


def fit(
    source: ColumnSource, surveyed: Survey, basis: Basis, request: Request
) -> tuple[Outcome, Any]:
    """Repair a basis on the source, and return it with ``C^+ A``, which the same scan finds."""
    scaled, rules = surveyed.source, request.start(surveyed)[1]
    rules = rules.without_swaps() if request.objective.seeks_error else rules
    coefficients: Any = None

    def measure(basis: Basis, _: Pool | None) -> Scan:
        nonlocal coefficients
        coefficients = None  # frees those of an earlier pass first
        if not source.is_lazy:
            coefficients = scaled.allocate("the coefficients", basis.rank, scaled.dtype)
        return scan(scaled, basis, rules, coefficients=coefficients)

    basis, scanned = repair(scaled, basis, rules, measure=measure)
    if source.is_lazy:
        lazy = rescale(source.project(adjoint(basis.Q)), surveyed.exponent)
        R, storage = basis.R, storage_of(lazy)
        coefficients = storage.map_blocks(lazy, lambda block, _: _solved(block, R), len(R))
    return Outcome(request, surveyed, basis, rules, scanned=scanned), coefficients


def _solved(coordinates: Array, R: Array) -> Array:
    return scipy.linalg.solve_triangular(R, coordinates) if coordinates.size else coordinates


def cut_down(outcome: Outcome, indices: Indices) -> Outcome:
    """Keep some columns of a selection, and repair them."""
    source, rules = outcome.surveyed.source, replace(outcome.rules, limit=len(indices))
    basis, scanned = repair(source, basis_of(source, indices), rules)
    return outcome.settled(scanned, basis=basis, rules=rules)


def residual_share(source: ColumnSource, Q: Array) -> tuple[float, float]:
    """Return the squared distance of the columns from Q's span, over their squared norm.

    The second figure is the logarithm of that norm, which may itself be out of range.
    """
    surveyed = survey(source)
    if not surveyed.energy:
        return 0.0, -math.inf
    basis = Basis(np.full(Q.shape[1], -1), Q)
    found = scan(surveyed.source, basis, Rules(basis.rank, 0, surveyed.longest))
    log_norm = math.log2(surveyed.energy) / 2 - surveyed.exponent
    return found.residual_energy / surveyed.energy, log_norm
