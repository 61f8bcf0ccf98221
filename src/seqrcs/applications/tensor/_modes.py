"""The subspace of one tensor mode: spanned by fibres, or by singular vectors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime.noise import noise_floor
from ..._runtime.types import Array, Indices
from ...core._certify.basis import Basis
from ...core._certify.rules import Rules
from ...core._certify.scan import scan
from ...core._driver import Request, choose
from ...core._results import Certificate
from ...core._sketch.row_space import row_factor, singular_pairs
from ...core._sketch.survey import survey


@dataclass(frozen=True, eq=False)
class Subspace:
    """The columns of one factor. ``basis`` holds the independent ones, times ``2**exponent``."""

    factor: Array
    basis: Basis
    exponent: int
    columns: Indices | None  # in the unfolding; None for singular vectors
    certificate: Certificate | None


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


def singular_subspace(source: ColumnSource, request: Request) -> Subspace:
    """Return k leading left singular vectors; with a tolerance, none that is rounding noise."""
    U, _, rank = singular_pairs(row_factor(source, digits=0.25).factor)
    U = U if request.rtol is None else U[:, :rank]
    U = np.ascontiguousarray(U[:, : request.k])
    return Subspace(U, Basis(np.arange(U.shape[1]), U), 0, None, None)


def fibre_subspace(
    source: ColumnSource,
    request: Request,
    rng: np.random.Generator,
    target: ColumnSource | None = None,
) -> Subspace | None:
    """Choose k fibres to approximate `target`, by default the source itself.

    Return None if the source is only a part of the tensor and lacks a direction that the target
    needs.
    """
    k = request.k or 0
    if k > source.shape[1]:
        return None
    if target is not None and request.objective == "error":
        request = replace(request, target=row_factor(target, digits=0.25).factor)
    outcome = choose(source, request, rng)
    if target is not None and outcome.basis.rank < k:
        error = math.sqrt(residual_share(target, outcome.basis.Q)[0])
        if error > 4 * noise_floor(k, source.dtype):
            return None
    exponent = outcome.surveyed.exponent
    factor = source.take(outcome.indices) if exponent else outcome.columns()
    return Subspace(factor, outcome.basis, exponent, outcome.indices, outcome.certificate)
