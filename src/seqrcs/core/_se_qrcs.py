"""SE-QRCS on a column source: propose with a sketch, then prove and repair."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from . import _cost_model
from ._basis import Basis, independent_columns
from ._blocks import squared_norms
from ._embeddings import Embedding, draw
from ._error_objective import minimise_error
from ._operators import CyclicOperator, Operator, SparseOperator, draw_seed
from ._results import Certificate, certificate_from
from ._row_space import row_factor
from ._rules import Rules, noise_floor
from ._scan import Scan
from ._screening import screened_scan
from ._sources import ColumnSource, DenseSource, rescale
from ._strong import Pool, basis_of, grow, repair, strong_rrqr
from ._survey import Survey, survey
from ._types import NO_INDICES, Array, Indices
from ._warnings import warn

_LOAD_ENTRIES = 2**22  # without a sketch, an out-of-core matrix this small is read just once


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of a selection."""

    k: int | None
    rtol: float | None = None
    f: float = 2.0  # infinite for plain pivoted QR
    objective: str = "volume"
    forced: Indices = field(default_factory=lambda: NO_INDICES)
    excluded: Indices = field(default_factory=lambda: NO_INDICES)
    embedding: Embedding | None = None
    may_sketch: bool = True
    k_sketch: int | None = None
    certify: bool = True


@dataclass(frozen=True, eq=False)
class Outcome:
    """A selection, with what the factorisations and applications build on."""

    indices: Indices  # the basis, dependent forced columns, and padding up to k
    basis: Basis
    certificate: Certificate | None
    n_candidates: int
    surveyed: Survey
    rules: Rules

    def columns(self) -> Array:
        """Return the columns at `indices`, on the scale of ``surveyed.source``."""
        if len(self.indices) == self.basis.rank:
            return self.basis.columns
        return self.surveyed.source.take(self.indices)


def choose(source: ColumnSource, request: Request, rng: np.random.Generator) -> Outcome:
    """Select columns."""
    d, n = source.shape
    operator = _operator(source, request, rng)
    if operator is None and source.out_of_core and d * n <= _LOAD_ENTRIES:
        source = _loaded(source)
    is_default = operator is not None and request.embedding is None
    n_leaders = _cost_model.leader_count(n, _expected_rank(source, request)) if is_default else 1
    surveyed = survey(source, operator, excluded=request.excluded, n_leaders=n_leaders)
    source = surveyed.source
    basis, rules = initial_state(surveyed, request)

    pool, found = None, None
    if operator is not None:
        pool = _propose(surveyed, operator, basis, rules, request, rng)
    n_candidates = len(pool.indices) if pool else n - len(request.excluded)
    if request.objective == "error":
        basis = _least_error(surveyed, pool, basis, rules)
    elif pool:
        local_rules = replace(
            rules, excluded=NO_INDICES, f=rules.tight_f if is_default else rules.f
        )
        basis = pool.original(
            strong_rrqr(DenseSource(pool.columns), pool.local(basis), local_rules)[0]
        )
    else:
        basis = grow(source, basis, rules)

    # Unless asked to certify, scan only to learn whether fewer than k columns really suffice.
    promises_f = request.objective == "volume" and (request.certify or not pool)
    if not promises_f:
        rules = replace(rules, f=math.inf)
    if request.certify or rules.f < math.inf or (pool and basis.rank < rules.limit):
        measure = partial(screened_scan, surveyed, rules) if is_default and promises_f else None
        basis, found = repair(source, basis, rules, pool, measure)
    certificate = _certificate(found, basis, surveyed, rules) if request.certify else None
    return Outcome(
        final_indices(basis, request, n), basis, certificate, n_candidates, surveyed, rules
    )


def _expected_rank(source: ColumnSource, request: Request) -> int:
    return min(source.shape) if request.k is None else request.k


def _operator(source: ColumnSource, request: Request, rng: np.random.Generator) -> Operator | None:
    d, n = source.shape
    k = _expected_rank(source, request)
    if request.embedding is not None and min(d, n):
        operator = draw(request.embedding, source, request.k_sketch or k, rng)
        # A dense embedding would make every column a candidate, whatever the sketch showed.
        return operator if isinstance(operator, SparseOperator) else None
    size = _cost_model.sketch_size(n, request.k_sketch or k)
    if request.objective == "error":
        # The sketch stands in for A A^H, whose terms it has to resolve to a few per cent.
        size = max(size, min(2048, max(n // 8, 16 * k)))
        pays = n > max(2 * size, 80 * k) and d > 0
    else:
        pays = _cost_model.sketch_pays(d, n, k, source.is_sparse) or (request.k_sketch and d * n)
    return CyclicOperator(size, n, draw_seed(rng)) if pays and request.may_sketch else None


def _loaded(source: ColumnSource) -> ColumnSource:
    loaded = DenseSource(source.take(np.arange(source.shape[1])))
    loaded.name, loaded.locate = source.name, source.locate
    return loaded


def initial_state(surveyed: Survey, request: Request) -> tuple[Basis, Rules]:
    """Return the independent forced columns, and the rules for adding to them."""
    source = surveyed.source
    d, n = source.shape
    floor = noise_floor(d, source.dtype)
    columns = source.take(request.forced)
    kept = independent_columns(columns, floor * surveyed.longest) if columns.size else NO_INDICES
    limit = min(d, n - len(request.excluded))
    if request.k is not None:
        limit = min(limit, request.k - (len(request.forced) - len(kept)))
    # At rtol = 1 the longest column is within tolerance, however its norm was rounded.
    rtol = max(request.rtol or 0, floor) * (1 + floor if request.rtol == 1 else 1)
    threshold = max(rtol * surveyed.longest, math.sqrt(np.finfo(source.dtype).tiny))
    rules = Rules(limit, threshold, surveyed.longest, request.f, len(kept), request.excluded)
    return Basis(request.forced[kept], columns[:, kept]), rules


def _propose(
    surveyed: Survey,
    operator: Operator,
    forced: Basis,
    rules: Rules,
    request: Request,
    rng: np.random.Generator,
) -> Pool:
    """Pivot on the sketch and gather the columns that feed its pivots."""
    assert isinstance(operator, SparseOperator)
    assert surveyed.sketch is not None
    d, n = surveyed.source.shape
    sketch = np.hstack([forced.columns, surveyed.sketch]) if forced.rank else surveyed.sketch
    longest = math.sqrt(squared_norms(sketch).max())
    sketch_rules = Rules(
        limit=min(request.k_sketch or rules.limit, d),
        threshold=max(rules.threshold, noise_floor(d, sketch.dtype) * longest),
        longest=longest,
        f=rules.f,
        n_forced=forced.rank,
    )
    start = forced.renumbered(np.arange(forced.rank))
    pivots = strong_rrqr(DenseSource(sketch), start, sketch_rules)[0].indices[forced.rank :]
    groups = [operator.feeding(pivots - forced.rank), forced.indices]
    if request.embedding is None:
        groups.append(surveyed.leaders)
    if request.objective == "error":  # typical columns, which pivoting on volume passes over
        groups.append(rng.choice(n, min(40 * max(len(pivots), 1), n), replace=False))
    indices = np.setdiff1d(np.concatenate(groups), rules.excluded)
    return Pool(indices, surveyed.source.take(indices))


def _least_error(surveyed: Survey, pool: Pool | None, forced: Basis, rules: Rules) -> Basis:
    source = surveyed.source
    d, n = source.shape
    if pool is None:
        in_place = isinstance(source, DenseSource) and source.is_in_place
        target = source.array if in_place else source.take(np.arange(n))  # type: ignore[attr-defined]
        allowed = np.setdiff1d(np.arange(n), rules.excluded)
        pool = Pool(allowed, target[:, allowed] if len(rules.excluded) else target)
    else:
        assert surveyed.sketch is not None
        target = surveyed.sketch
        if len(rules.excluded):  # they are never chosen, but they count in the error
            target = survey(source, CyclicOperator(target.shape[1], n, seed=0)).sketch  # type: ignore[assignment]
    if target.shape[1] > 2 * d > 0:
        rows = row_factor(DenseSource(target), digits=0.25)
        target = rescale(rows.factor, -rows.exponent)
    chosen = minimise_error(pool.columns, target, pool.local(forced), rules)
    return pool.original(basis_of(DenseSource(pool.columns), chosen))


def _certificate(found: Scan | None, basis: Basis, surveyed: Survey, rules: Rules) -> Certificate:
    assert found is not None
    if found.f > rules.f:
        warn(
            f"could not reach f={rules.f}: rounding errors hide any further gain, and the "
            f"certificate reports f={found.f!r}; raise f, lower the rank or use double precision"
        )
    return certificate_from(found, basis.rank, surveyed.source.shape[1], surveyed.energy)


def final_indices(basis: Basis, request: Request, n: int) -> Indices:
    """Put all forced columns first, and fill up to k with unused ones if the rank fell short."""
    chosen = basis.indices
    if len(request.forced):
        chosen = np.concatenate([request.forced, chosen[~np.isin(chosen, request.forced)]])
    if request.k is None or request.rtol is not None or len(chosen) == request.k:
        return chosen
    taken = np.concatenate([chosen, request.excluded])
    unused = np.setdiff1d(np.arange(min(n, len(taken) + request.k)), taken)
    return np.concatenate([chosen, unused[: request.k - len(chosen)]])
