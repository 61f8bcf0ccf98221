"""What is asked of a selection, and the two stages of the answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from .._inputs.sources import ColumnSource
from .._runtime import NO_INDICES, Array, Indices, warn, warn_if_missed
from .._runtime.noise import noise_floor
from ._certify.basis import Basis, basis_of
from ._certify.independence import independent_positions
from ._certify.known import Known
from ._certify.rules import Rules, tolerance_for
from ._certify.scan import Certificate, Scan, certificate_from, scan
from ._certify.shortlist import Shortlist
from ._sketch.embeddings import Embedding
from ._sketch.survey import Survey


@dataclass(frozen=True, eq=False)
class Pool:
    """Allowed columns of A, held in memory, by rising index."""

    indices: Indices
    columns: Array

    def extended(self, indices: Indices, columns_at: Callable[[Indices], Array]) -> "Pool":
        """Return the pool with these columns too; a function gives those at some positions."""
        new = np.flatnonzero(~np.isin(indices, self.indices))
        if not len(new):
            return self
        merged = np.concatenate([self.indices, indices[new]])
        order = np.argsort(merged)
        return Pool(merged[order], np.concatenate([self.columns.T, columns_at(new).T])[order].T)

    def with_shortlist(self, shortlist: Shortlist, source: ColumnSource) -> "Pool":
        """Return the pool with the columns that a scan of the source has found."""
        indices, columns = shortlist.indices, shortlist.columns
        if columns is None:
            return self.extended(indices, lambda new: source.take(indices[new]))
        return self.extended(indices, lambda new: columns[:, new])

    def local(self, basis: Basis) -> Basis:
        """Renumber a basis by positions in the pool."""
        return basis.renumbered(self.indices.searchsorted(basis.indices))

    def original(self, basis: Basis) -> Basis:
        """Undo `local`."""
        return basis.renumbered(self.indices[basis.indices])


Shortcut: TypeAlias = Callable[[Survey, Rules, Basis, Pool | None], Scan]
"""Proves the bound on the scores with less work than a full scan."""


class Route(ABC):
    """A fast way to good columns. It need not prove them."""

    @abstractmethod
    def read(self, source: ColumnSource, request: "Request") -> Survey:
        """Make the first pass, with whatever sketch the route needs."""

    @abstractmethod
    def extend(self, start: "Proposal") -> "Proposal":
        """Add columns until the rules stop that. Those of the start come first."""


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """What the columns should be best at, and whether to measure that."""

    f: float = 2.0
    certify: bool = True
    seeks_error: ClassVar[bool] = False  # and so promises no f

    @property
    def aim(self) -> float:
        """The f that a route aims at."""
        return self.f

    @property
    def needs_entries(self) -> bool:
        """Whether it needs A itself, where a matrix with the same Gram matrix would not do."""
        return False

    @abstractmethod
    def finish(self, proposal: "Proposal", rng: np.random.Generator) -> "Outcome":
        """Turn a proposal into the selection."""

    def warn_if_weak(self, certificate: Certificate | None) -> None:
        """Report columns that were to meet f on the matrix of this certificate, and do not."""
        if certificate and certificate.f > self.f and not self.seeks_error:
            warn(
                f"could not reach f={self.f}: rounding errors hide any further gain, and the "
                f"certificate reports f={certificate.f!r}; raise f, lower k or use double precision"
            )


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of a selection."""

    objective: Objective
    k: int | None = None
    rtol: float | None = None
    forced: Indices = field(default_factory=lambda: NO_INDICES)
    excluded: Indices = field(default_factory=lambda: NO_INDICES)
    embedding: Embedding | None = None
    k_sketch: int | None = None
    route: Route | None = None  # by default `route_for` decides
    terms: float = 0  # how many rounded terms each entry sums, if the matrix is itself a sketch
    error_breaks_ties: bool = False  # where the norms tie, propose by error and not by volume
    needs_care: bool = False  # the caller has tried `quick_pivots` in vain

    @property
    def is_plain(self) -> bool:
        """Whether it says no more of the columns than how many, or how accurate."""
        has_constraints = len(self.forced) or len(self.excluded)
        has_sketch = self.embedding is not None or self.k_sketch or self.terms
        return not (has_constraints or has_sketch or self.needs_care)

    def expected_rank(self, shape: tuple[int, int]) -> int:
        """Return the rank to plan for."""
        return min(shape) if self.k is None else min(self.k, *shape)

    def limit(self, shape: tuple[int, int], n_forced: int) -> int:
        """Return the largest rank, if only so many of the forced columns count towards it."""
        room = shape[1] - len(self.excluded) if self.k is None else self.k
        return min(shape[0], room - (len(self.forced) - n_forced))

    def start(self, surveyed: Survey) -> "Proposal":
        """Return the independent forced columns, with the rules for adding to them."""
        source, longest = surveyed.source, surveyed.longest
        columns = source.take(self.forced)
        kept = independent_positions(columns, longest) if columns.size else NO_INDICES
        rules = Rules(
            limit=self.limit(source.shape, len(kept)),
            longest=longest,
            tolerance=tolerance_for(self.rtol, longest, source.dtype),
            f=self.objective.aim,
            n_forced=len(kept),
            excluded=self.excluded,
            terms=self.terms,
            expects_limit=self.rtol is None,
        )
        return Proposal(self, surveyed, Basis.of(self.forced[kept], columns[:, kept]), rules)


@dataclass(frozen=True, eq=False)
class Proposal:
    """Columns that a route offers, on the scale of ``surveyed.source``."""

    request: Request
    surveyed: Survey
    basis: Basis
    rules: Rules
    known: Known | None = None  # of the other columns, in this basis
    scanned: Scan | None = None  # of this basis, under these rules
    pool: Pool | None = None  # the candidates, if they are fewer than all columns
    shortcut: Shortcut | None = None
    tall: Survey | None = None  # of A itself, if `surveyed` is of its row factor

    def with_basis(self, basis: Basis, known: Known | None = None, **changes: Any) -> Self:
        """Return the same with other columns, and so without what was found for these."""
        return replace(self, basis=basis, known=known, scanned=None, **changes)

    def settled(self, basis: Basis, scanned: Scan | None, **changes: Any) -> "Outcome":
        """Return the outcome with these columns, and their scan if one was made."""
        known = self.known if basis is self.basis else None
        return Outcome(
            **vars(self) | changes | {"basis": basis, "known": known, "scanned": scanned}
        )

    def scan(self, rules: Rules) -> Scan:
        """Score the other columns, with no pass if they are known."""
        return scan(self.surveyed.source, self.basis, rules, self.known)


@dataclass(frozen=True, eq=False)
class Outcome(Proposal):
    """A selection, with what the factorisations and applications build on."""

    @property
    def unpadded(self) -> Indices:
        """All forced columns, and the rest of the basis."""
        forced, chosen = self.request.forced, self.basis.indices
        return np.concatenate([forced, chosen[~np.isin(chosen, forced)]]) if len(forced) else chosen

    @property
    def indices(self) -> Indices:
        """Those columns, and unused ones if the rank is below k."""
        request, chosen = self.request, self.unpadded
        if request.k is None or request.rtol is not None or len(chosen) == request.k:
            return chosen
        taken, n = np.concatenate([chosen, request.excluded]), self.surveyed.source.shape[1]
        unused = np.setdiff1d(np.arange(min(n, len(taken) + request.k)), taken)
        return np.concatenate([chosen, unused[: request.k - len(chosen)]])

    @property
    def certificate(self) -> Certificate | None:
        """What the last scan proved, if that was asked for."""
        if self.scanned is None or not self.request.objective.certify:
            return None
        found, (_, n) = self.scanned, self.surveyed.source.shape
        if damping := self.surveyed.damping:  # a score is proportional to its column
            largest = found.f_unrestricted * 2.0 ** min(damping, 1023)
            found = replace(found, f_unrestricted=largest, exact=False)
        return certificate_from(found, self.basis.rank, n, self.surveyed.energy)

    @property
    def n_candidates(self) -> int:
        """How many columns the last stage chose from."""
        n = self.surveyed.source.shape[1]
        return len(self.pool.indices) if self.pool else n - len(self.rules.excluded)

    def columns(self) -> Array:
        """Return the columns at `indices`."""
        indices = self.indices
        if len(indices) == self.basis.rank:
            return self.basis.columns
        return self.surveyed.source.take(indices)

    def on_input(self) -> "Outcome":
        """Return the selection with A's own columns, where it was made on A's row factor."""
        if self.tall is None:
            return self
        basis = basis_of(self.tall.source, self.basis.indices)
        return self.settled(basis, self.scanned, surveyed=self.tall, tall=None)

    def exact_scan(self) -> Scan:
        """Return a scan whose figures are no mere bounds, making one if need be."""
        if self.scanned and self.scanned.exact:
            return self.scanned
        return self.scan(self.rules.without_swaps())

    def warn_of_shortfall(self) -> None:
        """Warn if rounding noise kept the selection from f, or from a positive `rtol`."""
        self.request.objective.warn_if_weak(self.certificate)
        rank, rules = self.basis.rank, self.rules
        if not self.request.rtol or rank >= rules.limit:
            return
        found = self.scanned
        bound = found.largest_residual if found else rules.threshold(rank, self.basis.dtype)
        if (
            bound > rules.tolerance
            and (left := self.exact_scan().largest_residual) > rules.tolerance
        ):
            noise = noise_floor(1, self.basis.dtype)  # of the measurement itself
            warn_if_missed(self.request.rtol, math.hypot(left / rules.longest, noise))
