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
from ._certify.basis import Basis, basis_of
from ._certify.rules import Rules
from ._certify.scan import Scan, scan
from ._pivot.repair import repair
from ._request import Outcome, Pool, Proposal, Request
from ._sketch.survey import survey


def fit(source: ColumnSource, start: Proposal, request: Request) -> tuple[Outcome, Any]:
    """Repair a proposal under a request, and return it and ``C^+ A``, which the same scan finds."""
    scaled, rules = start.surveyed.source, request.start(start.surveyed).rules
    rules = rules.without_swaps() if request.objective.seeks_error else rules
    coefficients: Any = None

    def measure(basis: Basis, _: Pool | None) -> Scan:
        nonlocal coefficients
        coefficients = None  # frees those of an earlier pass first
        if not source.is_lazy:
            coefficients = scaled.allocate("the coefficients", basis.rank, scaled.dtype)
        known = start.known if basis is start.basis else None
        return scan(scaled, basis, rules, known, coefficients=coefficients)

    basis, scanned = repair(scaled, start.basis, rules, measure=measure)
    found = start.settled(basis, scanned, request=request, rules=rules, pool=None).on_input()
    if source.is_lazy:
        lazy = rescale(source.project(adjoint(found.basis.Q)), found.surveyed.exponent)
        R, storage = found.basis.R, storage_of(lazy)
        coefficients = storage.map_blocks(lazy, lambda block, _: _solved(block, R), len(R))
    return found, coefficients


def _solved(coordinates: Array, R: Array) -> Array:
    return scipy.linalg.solve_triangular(R, coordinates) if coordinates.size else coordinates


def cut_down(outcome: Outcome, indices: Indices) -> Outcome:
    """Keep some columns of a selection, and repair them."""
    source, rules = outcome.surveyed.source, replace(outcome.rules, limit=len(indices))
    basis, scanned = repair(source, basis_of(source, indices), rules)
    return outcome.settled(basis, scanned, rules=rules)


def residual_share(source: ColumnSource, Q: Array) -> tuple[float, float]:
    """Return the squared distance of the columns from Q's span, over their squared norm.

    The second figure is the logarithm of that norm, which may itself be out of range.
    """
    surveyed = survey(source)
    if not surveyed.energy:
        return 0.0, -math.inf
    basis = Basis.of(np.full(Q.shape[1], -1), Q)
    found = scan(surveyed.source, basis, Rules(limit=basis.rank, longest=surveyed.longest))
    log_norm = math.log2(surveyed.energy) / 2 - surveyed.exponent
    return found.residual_energy / surveyed.energy, log_norm
