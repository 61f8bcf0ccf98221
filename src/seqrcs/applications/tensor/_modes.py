"""The subspace of one tensor mode: spanned by fibres, or by singular vectors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Indices
from ..._runtime.noise import noise_floor
from ...core._internal import (
    RANKING_DIGITS,
    Basis,
    Certificate,
    LeastError,
    Request,
    choose,
    residual_share,
    row_factor,
    singular_pairs,
)

_NOISE_MARGIN = 4  # a residual above this many noise floors is a missing direction


@dataclass(frozen=True, eq=False)
class Subspace:
    """The columns of one factor. ``basis`` holds the independent ones, times ``2**exponent``."""

    factor: Array
    basis: Basis
    exponent: int
    columns: Indices | None  # in the unfolding; None for singular vectors
    certificate: Certificate | None


def singular_subspace(source: ColumnSource, request: Request) -> Subspace:
    """Return k leading left singular vectors; with a tolerance, none that is rounding noise."""
    U, _, rank = singular_pairs(row_factor(source, digits=RANKING_DIGITS).root)
    U = U if request.rtol is None else U[:, :rank]
    U = np.ascontiguousarray(U[:, : request.k])
    return Subspace(U, Basis.of(np.arange(U.shape[1]), U), 0, None, None)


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
    if target is not None and request.objective.seeks_error:
        factor = row_factor(target, digits=RANKING_DIGITS).root
        request = replace(request, objective=LeastError(request.objective.f, target=factor))
    outcome = choose(source, request, rng).on_input()
    if target is not None and outcome.basis.rank < k:
        error = math.sqrt(residual_share(target, outcome.basis.Q)[0])
        if error > _NOISE_MARGIN * noise_floor(k, source.dtype):
            return None
    exponent = outcome.surveyed.exponent
    factor = source.take(outcome.indices) if exponent else outcome.columns()
    return Subspace(factor, outcome.basis, exponent, outcome.indices, outcome.certificate)
