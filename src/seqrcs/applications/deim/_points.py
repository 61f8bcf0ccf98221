"""Choose the points for a basis, and measure their error constant."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ..._inputs.sources import AffineSource, ColumnSource
from ..._runtime import NO_INDICES, Array, Indices
from ..._runtime.blocks import real_dtype, squared_norms
from ...core._internal import Outcome, Request, RowFactor, add_columns, choose, whitening_of
from ._interpolation import rows_of, weigh
from ._norm import Norm
from ._rows import Rows, read_rows

_MISLEADING = 4  # a mass matrix's diagonal overstates no point's weight by this factor
_ORTHOGONAL = 1 + 1e-4  # a basis of smaller condition number is not worth whitening


def cost_weights(costs: Array) -> Array:
    """Return the factors for the points' rows, the largest of which is 1."""
    return (1 + costs.min(initial=np.inf)) / (1 + costs)


@dataclass(frozen=True, eq=False)
class Points:
    """Chosen points, with the basis's rows there and the norm of their projector."""

    indices: Indices
    outcome: Outcome  # for the first ones, which determine the basis
    sampled: Array
    metric: Array | None  # the W of `Norm.at`
    error_constant: float


def best_points(
    rows: Rows,
    norm: Norm,
    n_points: int | None,
    costs: Array | None,
    request: Request,
    rng: np.random.Generator,
) -> Points:
    """Choose on the rows times the roots of M's diagonal (Drmac and Saibaba's scaled W-DEIM)."""
    whitening = _whitening(rows.weighted)
    if norm.coupling is not None:
        whitening = np.linalg.solve(norm.gram_root(rows.plain, whitening), whitening)
    dtype = rows.plain.dtype
    weights_by_cost = None if costs is None else cost_weights(costs).astype(real_dtype(dtype))

    def chosen_on(view: Rows, steering: Array) -> tuple[Indices, Outcome, Array]:
        outcome = _spanning_points(view, weights_by_cost, request, rng)
        indices = outcome.indices
        if n_points is not None:
            if len(indices) > n_points:
                raise ValueError(
                    f"n_points={n_points} is too few: some forced points add nothing to the "
                    f"others, so pass n_points >= {len(indices)}"
                )
            source = view.weighted.rows
            indices = add_columns(
                source, steering, indices, n_points, request.excluded, weights_by_cost
            )
        return indices, outcome, rows_of(rows.plain, indices)

    def constant(sampled: Array, metric: Array | None) -> float:
        if not sampled.size:
            return 1.0
        return float(1 / scipy.linalg.svdvals(weigh(metric, sampled @ whitening.T))[-1])

    fits = np.can_cast(whitening.dtype, dtype, "same_kind")  # not for complex M on a real basis
    steering = whitening.astype(dtype) if fits else _whitening(rows.weighted)
    indices, outcome, sampled = chosen_on(rows, steering)
    metric, overstatement = norm.at(indices)
    found = [Points(indices, outcome, sampled, metric, constant(sampled, metric))]
    if overstatement > _MISLEADING and rows.roots is not None:
        # A stiffness matrix is large on small cells, though a sample there may be worth no more.
        with suppress(ValueError):  # only the weighted rows are known to have full rank
            even = read_rows(rows.plain, None, NO_INDICES)
            indices, outcome, sampled = chosen_on(even, _whitening(even.weighted))
            metric = norm.at(indices)[0]
            found.append(Points(indices, outcome, sampled, metric, constant(sampled, metric)))
    return min(found, key=lambda points: points.error_constant)


def _whitening(rows: RowFactor) -> Array:
    """Return the map that makes the modes orthonormal."""
    whitening, modes = whitening_of(rows.root), rows.rows.shape[0]
    if len(whitening) < modes:
        raise ValueError(
            f"U has {modes} columns but numerical rank {len(whitening)}; drop the dependent ones, "
            "or let pod_deim find a basis"
        )
    return whitening


def _spanning_points(
    rows: Rows, weights_by_cost: Array | None, request: Request, rng: np.random.Generator
) -> Outcome:
    """Choose the fewest points that determine the modes, on the weighted orthonormal basis."""
    source, weights = rows.plain, weights_by_cost
    modes = source.shape[0]
    if rows.roots is not None:
        weights = rows.roots if weights_by_cost is None else rows.roots * weights_by_cost
    # The choice depends only on the span. A basis that is already orthogonal needs no transform.
    is_orthogonal = not modes or np.linalg.cond(rows.weighted.root) < _ORTHOGONAL
    if not is_orthogonal or weights is not None:
        left = None if is_orthogonal else _whitening(rows.weighted)
        source = AffineSource(source, left=left, weights=weights)
    outcome = choose(source, _with_leverage(request, source), rng)
    if outcome.basis.rank < modes:
        raise ValueError(
            f"U has {modes} columns but numerical rank {outcome.basis.rank} on the points that "
            "exclude and costs leave; allow more points or use fewer modes"
        )
    return outcome


def _with_leverage(request: Request, source: ColumnSource) -> Request:
    """Give a LESS embedding the squared row norms, which are an orthonormal basis's scores."""
    embedding: Any = request.embedding
    if getattr(embedding, "leverage", ()) is not None or not source.shape[0]:
        return request
    scores = np.concatenate(source.collect("leverage scores", lambda _, b: squared_norms(b)))
    return replace(request, embedding=replace(embedding, leverage=scores))
