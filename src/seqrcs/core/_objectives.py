"""The three ways to finish a proposal, and how callers name them."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._inputs.arguments import check_choice, check_f, check_target
from .._runtime import Array
from .._runtime.noise import noise_floor
from ._certify.basis import Basis
from ._certify.rules import Rules
from ._error.search import ErrorSearch
from ._pivot.repair import repair
from ._request import Objective, Outcome, Proposal, Request

T = TypeVar("T")


class Volume(Objective):
    """No swap raises the volume by more than f: scan A, and repair what the scan finds."""

    def finish(self, proposal: Proposal, rng: np.random.Generator) -> Outcome:
        surveyed, basis, rules, pool = (
            proposal.surveyed,
            proposal.basis,
            proposal.rules,
            proposal.pool,
        )
        if pool and not self.certify:
            rules = rules.without_swaps()
        found = proposal.scanned
        while True:
            # Without a bound to enforce, a scan still has to confirm that fewer than k suffice.
            if rules.bound or basis.rank < rules.limit:
                shortcut = proposal.shortcut
                measure = partial(shortcut, surveyed, rules) if shortcut and rules.bound else None
                basis, found = repair(surveyed.source, basis, rules, pool, measure, found)
            if (position := _redundant_forced(basis, rules)) is None:
                return proposal.settled(found, basis=basis, rules=rules)
            basis, found = basis.part(np.delete(np.arange(basis.rank), position)), None
            limit = proposal.request.limit(surveyed.source.shape, rules.n_forced - 1)
            rules = replace(rules, n_forced=rules.n_forced - 1, limit=limit)


class GreedyPivots(Objective):
    """Plain pivoted QR: the direct route's pivots, as they come."""

    @property
    def bound(self) -> None:
        return None

    def finish(self, proposal: Proposal, rng: np.random.Generator) -> Outcome:
        return proposal.settled()


@dataclass(frozen=True, eq=False)
class LeastError(Objective):
    """Search for a smaller error than that of the columns of largest volume, or else keep them."""

    target: Array | None = None  # what to approximate, if not A itself
    seeks_error = True

    @property
    def needs_entries(self) -> bool:
        return self.target is not None

    def finish(self, proposal: Proposal, rng: np.random.Generator) -> Outcome:
        rival = Volume(self.f, self.certify).finish(proposal, rng)
        if fixes_the_span(rival):
            return replace(rival, rules=rival.rules.without_swaps())
        return lowered(rival, ErrorSearch(rival, self.target, rng))


def lowered(rival: Outcome, search: ErrorSearch) -> Outcome:
    """Return the columns that the search finds, unless the rival's have no larger an error on A."""
    rival = replace(rival, rules=rival.rules.without_swaps())
    surveyed, rules = rival.surveyed, rival.rules
    basis, pool = search.minimise(rival.basis, rules), search.pool
    if not rival.request.objective.certify and basis.rank >= rules.limit:
        return rival.settled(basis=basis, pool=pool)
    basis, found = repair(surveyed.source, basis, rules, pool)
    if search.is_for_source:
        known = rival.exact_scan()
        # The measured error is uncertain by the noise that large coefficients magnify.
        doubt = noise_floor(basis.rank, basis.dtype) * surveyed.longest * found.f_unrestricted
        if not math.sqrt(found.residual_energy) + doubt < math.sqrt(known.residual_energy):
            return rival.settled(known, pool=pool)
    return rival.settled(found, basis=basis, pool=pool)


def check_objective(objective: Any, f: Any, certify: bool = True) -> Objective:
    """Return the objective that a caller names."""
    bound, kinds = check_f(f), {"volume": Volume, "error": LeastError}
    return kinds[check_choice("objective", objective, kinds)](bound, certify)


def check_request(k: Any, rtol: Any, shape: tuple[int, int], objective: Any, f: Any) -> Request:
    """Check the arguments that all approximations of a matrix have."""
    k, rtol = check_target(k, rtol, shape)
    return Request(check_objective(objective, f), k, rtol)


def no_worse_than_default(
    build: Callable[[Request], T],
    request: Request,
    error: Callable[[T], Any],
    rng: np.random.Generator | None = None,
) -> T:
    """Build a decomposition; for the "error" objective keep the default's if that is better.

    A selection has the least error only on what it sees: a sketch, one mode, or columns alone.
    `rng` is the generator that `build` draws from; both objectives get the same numbers.
    """
    if not request.objective.seeks_error:
        return build(request)
    start = deepcopy(rng)
    default = build(replace(request, objective=Volume(request.objective.f)))
    if rng and start:
        rng.bit_generator.state = start.bit_generator.state
    return min(build(request), default, key=error)


def fixes_the_span(outcome: Outcome) -> bool:
    """Tell whether any other choice would have the same span."""
    (d, n), rules, rank = outcome.surveyed.source.shape, outcome.rules, outcome.basis.rank
    is_spanned = rank < rules.limit and rules.threshold(rank, outcome.basis.dtype) > rules.tolerance
    return is_spanned or rank in (rules.n_forced, d, n - len(rules.excluded))


def _redundant_forced(basis: Basis, rules: Rules) -> int | None:
    """Return the position of a forced column that later ones have come to explain, if any."""
    if not rules.n_forced:
        return None
    omega = np.sqrt(basis.omega2[: rules.n_forced])
    if omega.max(initial=0) * noise_floor(basis.rank, basis.dtype) * rules.longest < 1:
        return None
    return int(np.flatnonzero(omega >= omega.max() / 2)[-1])
