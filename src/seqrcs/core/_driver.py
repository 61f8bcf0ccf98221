"""SE-QRCS on a column source: propose with a sketch, then prove and repair."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._inputs.sources import ColumnSource, DenseSource
from .._runtime.blocks import squared_norms
from .._runtime.noise import SUM_ERROR, eps, noise_floor
from .._runtime.types import NO_INDICES, Array, Indices
from .._runtime.warnings import warn
from ._certify.basis import Basis, independent_positions
from ._certify.rules import Rules
from ._certify.scan import Scan, scan
from ._results import Certificate, certificate_from
from ._routes.screening import screened_scan
from ._search.least_error import least_error
from ._search.repair import Pool, grow, repair, strong_rrqr
from ._sketch import cost_model as _cost_model
from ._sketch.embeddings import Embedding, draw
from ._sketch.operators import CyclicOperator, Operator, SparseOperator, draw_seed
from ._sketch.survey import Survey, survey

OBJECTIVES = ("volume", "error")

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
    warns: bool = True  # if f is out of reach
    terms: float = 0  # how many rounded terms each entry sums, if the matrix is itself a sketch
    target: Array | None = None  # what the "error" objective approximates, if not A itself


@dataclass(frozen=True, eq=False)
class Outcome:
    """A selection, with what the factorisations and applications build on."""

    indices: Indices  # the basis, dependent forced columns, and padding up to k
    basis: Basis
    certificate: Certificate | None
    n_candidates: int
    surveyed: Survey
    rules: Rules
    pool: Pool | None  # the candidates, if a sketch proposed them
    scanned: Scan | None

    def columns(self) -> Array:
        """Return the columns at `indices`, on the scale of ``surveyed.source``."""
        if len(self.indices) == self.basis.rank:
            return self.basis.columns
        return self.surveyed.source.take(self.indices)


def choose(source: ColumnSource, request: Request, rng: np.random.Generator) -> Outcome:
    """Select columns."""
    outcome = _largest_volume(source, request, rng)
    if request.objective == "error":
        return _least_error(outcome, request, rng)
    if request.warns and outcome.certificate and outcome.certificate.f > request.f:
        warn(
            f"could not reach f={request.f}: rounding errors hide any further gain, and the "
            f"certificate reports f={outcome.certificate.f!r}; raise f, lower k or use double "
            "precision"
        )
    return outcome


def warn_of_missed_tolerance(outcome: Outcome, request: Request) -> None:
    """Warn if rounding noise stopped the selection short of a positive `rtol`."""
    basis, rules, source = outcome.basis, outcome.rules, outcome.surveyed.source
    if not request.rtol or basis.rank >= rules.limit:
        return
    if outcome.scanned is None and rules.threshold(basis.rank, source.dtype) <= rules.tolerance:
        return
    reached = (outcome.scanned or scan(source, basis, rules)).largest_residual
    if outcome.scanned and not outcome.scanned.exact and reached > rules.tolerance:
        reached = scan(source, basis, rules).largest_residual
    if reached > rules.tolerance:
        warn(
            f"could not reach rtol={request.rtol}: the residuals left by {basis.rank} columns, at "
            f"most {reached / rules.longest:.2g} of the longest column, are rounding noise; raise "
            "rtol, or pass rtol=0 for the numerical rank"
        )


def _largest_volume(source: ColumnSource, request: Request, rng: np.random.Generator) -> Outcome:
    n = source.shape[1]
    operator = _operator(source, request, rng)
    if operator is None and source.out_of_core and _is_read_whole(source, request):
        source = _loaded(source)
    has_leaders = operator is not None and request.embedding is None
    n_leaders = _cost_model.leader_count(n, _expected_rank(source, request)) if has_leaders else 1
    surveyed = survey(source, operator, excluded=request.excluded, n_leaders=n_leaders)
    source = surveyed.source
    basis, rules = initial_state(surveyed, request)

    pool = None if operator is None else _propose(surveyed, operator, basis, rules, request)
    n_candidates = len(pool.indices) if pool else n - len(request.excluded)
    if pool:
        # Stopping at f = 2 here would leave errors a fifth above pivoted QR's on falling spectra.
        own_rules = replace(rules, excluded=NO_INDICES, f=rules.tight_f if has_leaders else rules.f)
        chosen, _ = strong_rrqr(DenseSource(pool.columns), pool.local(basis), own_rules)
        basis = pool.original(chosen)
    else:
        basis = grow(source, basis, rules)

    if pool and not request.certify:
        rules = replace(rules, f=math.inf)
    found = None
    while True:
        # Without an f to enforce, a scan still has to confirm that fewer than k columns suffice.
        if request.certify or rules.f < math.inf or (pool and basis.rank < rules.limit):
            screens = has_leaders and rules.f < math.inf
            measure = partial(screened_scan, surveyed, rules) if screens else None
            basis, found = repair(source, basis, rules, pool, measure)
        if (position := _redundant_forced(basis, rules)) is None:
            break
        basis = Basis(np.delete(basis.indices, position), np.delete(basis.columns, position, 1))
        limit = _limit(source, request, rules.n_forced - 1)
        rules = replace(rules, n_forced=rules.n_forced - 1, limit=limit)
    certificate = None
    if request.certify and found:
        certificate = certificate_from(found, basis.rank, n, surveyed.energy)
    indices = final_indices(basis, request, n)
    return Outcome(indices, basis, certificate, n_candidates, surveyed, rules, pool, found)


def _redundant_forced(basis: Basis, rules: Rules) -> int | None:
    """Return the position of a forced column that later ones have come to explain, if any."""
    omega = np.sqrt(basis.omega2[: rules.n_forced])
    if omega.max(initial=0) * noise_floor(basis.rank, basis.R.dtype) * rules.longest < 1:
        return None
    return int(np.flatnonzero(omega >= omega.max() / 2)[-1])


def _limit(source: ColumnSource, request: Request, n_forced: int) -> int:
    """Return the largest rank, if only so many of the forced columns count towards it."""
    d, n = source.shape
    room = n - len(request.excluded) if request.k is None else request.k
    return min(d, room - (len(request.forced) - n_forced))


def _least_error(rival: Outcome, request: Request, rng: np.random.Generator) -> Outcome:
    """Search for a smaller error than that of the columns of largest volume, or else keep them."""
    surveyed, rules = rival.surveyed, replace(rival.rules, f=math.inf)
    source, rank = surveyed.source, rival.basis.rank
    d, n = source.shape
    is_spanned = rank < rules.limit and rules.threshold(rank, source.dtype) > rules.tolerance
    if is_spanned or rank in (rules.n_forced, d, n - len(rules.excluded)):
        return replace(rival, rules=rules)  # any other choice has the same span

    basis, pool = least_error(surveyed, rival.pool, rival.basis, rules, request.target, rng)
    outcome = replace(
        rival, rules=rules, n_candidates=len(pool.indices) if pool else n - len(rules.excluded)
    )
    certificate = found = None
    if request.certify or basis.rank < rules.limit:
        basis, found = repair(source, basis, rules, pool)
        if request.target is None:
            known = rival.scanned
            if known is None or not known.exact:
                known = scan(source, rival.basis, rules)
            # The measured error is uncertain by the noise that large coefficients magnify.
            doubt = noise_floor(basis.rank, source.dtype) * surveyed.longest * found.f_unrestricted
            if not math.sqrt(found.residual_energy) + doubt < math.sqrt(known.residual_energy):
                basis, found = rival.basis, known
        if request.certify:
            certificate = certificate_from(found, basis.rank, n, surveyed.energy)
    indices = final_indices(basis, request, n)
    return replace(outcome, indices=indices, basis=basis, certificate=certificate, scanned=found)


def _expected_rank(source: ColumnSource, request: Request) -> int:
    return min(source.shape) if request.k is None else request.k


def _operator(source: ColumnSource, request: Request, rng: np.random.Generator) -> Operator | None:
    d, n = source.shape
    k = _expected_rank(source, request)
    if request.embedding is not None and min(d, n):
        operator = draw(request.embedding, source, request.k_sketch or k, rng)
        # A dense embedding would make every column a candidate, whatever the sketch showed.
        return operator if isinstance(operator, SparseOperator) else None
    if not (request.may_sketch and min(d, n)):
        return None
    if request.k_sketch is not None:
        size: int | None = _cost_model.sketch_size(n, request.k_sketch)
    else:
        size = _cost_model.default_sketch_size(d, n, k, source.is_sparse)
    return None if size is None else CyclicOperator(size, n, draw_seed(rng))


def _is_read_whole(source: ColumnSource, request: Request) -> bool:
    """Tell whether the matrix is small, or the search for the least error will load it anyway."""
    (d, n), k = source.shape, _expected_rank(source, request)
    has_stand_in = request.k is None or _cost_model.stand_in_size(d, n, k, False) is not None
    return d * n <= _LOAD_ENTRIES or (request.objective == "error" and not has_stand_in)


def _loaded(source: ColumnSource) -> ColumnSource:
    loaded = DenseSource(source.take(np.arange(source.shape[1])))
    loaded.name, loaded.locate = source.name, source.locate
    return loaded


def initial_state(surveyed: Survey, request: Request) -> tuple[Basis, Rules]:
    """Return the independent forced columns, and the rules for adding to them."""
    source = surveyed.source
    columns = source.take(request.forced)
    kept = independent_positions(columns, surveyed.longest) if columns.size else NO_INDICES
    limit = _limit(source, request, len(kept))
    # At rtol = 1 the longest column is within tolerance, however its norm was rounded.
    rtol = 1 + SUM_ERROR * eps(source.dtype) if request.rtol == 1 else request.rtol or 0
    tolerance = max(rtol * surveyed.longest, math.sqrt(np.finfo(source.dtype).tiny))
    rules = Rules(
        limit, tolerance, surveyed.longest, request.f, len(kept), request.excluded, request.terms
    )
    return Basis(request.forced[kept], columns[:, kept]), rules


def _propose(
    surveyed: Survey,
    operator: Operator,
    forced: Basis,
    rules: Rules,
    request: Request,
) -> Pool:
    """Pivot on the sketch and gather the columns that feed its pivots."""
    assert isinstance(operator, SparseOperator)
    assert surveyed.sketch is not None
    d, n = surveyed.source.shape
    sketch = np.hstack([forced.columns, surveyed.sketch]) if forced.rank else surveyed.sketch
    longest = math.sqrt(squared_norms(sketch).max())
    sketch_rules = Rules(
        limit=min(request.k_sketch or rules.limit, d),
        tolerance=rules.tolerance,
        longest=longest,
        f=rules.f,
        n_forced=forced.rank,
        terms=rules.terms + n / operator.size,
    )
    start = forced.renumbered(np.arange(forced.rank))
    pivots = strong_rrqr(DenseSource(sketch), start, sketch_rules)[0].indices[forced.rank :]
    groups = [operator.feeding(pivots - forced.rank), forced.indices]
    if request.embedding is None:
        groups.append(surveyed.leaders)
    indices = np.setdiff1d(np.concatenate(groups), rules.excluded)
    return Pool(indices, surveyed.source.take(indices))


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
