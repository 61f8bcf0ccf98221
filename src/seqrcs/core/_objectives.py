"""The three ways to finish a proposal, and how callers name them."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._inputs.arguments import check_choice, check_f, check_target
from .._runtime import Array
from .._runtime.noise import noise_floor
from ._certify.basis import Basis
from ._certify.rules import Rules
from ._error.search import least_error
from ._pivot.repair import repair
from ._request import Objective, Outcome, Proposal, Request


class Volume(Objective):
    """No swap raises the volume by more than f: scan A, and repair what the scan finds."""

    def finish(self, proposal: Proposal, rng: np.random.Generator) -> Outcome:
        surveyed, rules, pool = proposal.surveyed, proposal.rules, proposal.pool
        if pool and not self.certify:
            rules = rules.without_swaps()
        basis, found = proposal.basis, proposal.scanned
        for _ in range(rules.n_forced + 1):  # each further round drops a forced column
            # Without a bound to enforce, a scan still has to confirm that fewer than k suffice.
            if rules.swaps or basis.rank < rules.limit:
                shortcut = proposal.shortcut
                measure = partial(shortcut, surveyed, rules) if shortcut and rules.swaps else None
                if found is None and proposal.known and basis is proposal.basis:
                    found = proposal.scan(rules)
                basis, found = repair(
                    surveyed.source, basis, rules, candidates=pool, measure=measure, found=found
                )
            if (position := _redundant_forced(basis, rules)) is None:
                break
            basis, found = basis.part(np.delete(np.arange(basis.rank), position)), None
            limit = proposal.request.limit(surveyed.source.shape, rules.n_forced - 1)
            rules = replace(rules, n_forced=rules.n_forced - 1, limit=limit)
        return proposal.settled(basis, found, rules=rules)


class GreedyPivots(Objective):
    """Plain pivoted QR: the direct route's pivots, as they come."""

    @property
    def aim(self) -> float:
        return math.inf

    def finish(self, proposal: Proposal, rng: np.random.Generator) -> Outcome:
        return proposal.settled(proposal.basis, None)


@dataclass(frozen=True, eq=False)
class LeastError(Objective):
    """Search for a smaller error than that of the columns of largest volume, or else keep them."""

    target: Array | None = None  # what to approximate, if not A itself
    is_thorough: bool = False  # all columns compete, and any gain counts
    seeks_error = True

    @property
    def needs_entries(self) -> bool:
        return self.target is not None

    def finish(self, proposal: Proposal, rng: np.random.Generator) -> Outcome:
        by_volume = Volume(self.f, self.certify).finish(proposal, rng)
        by_volume = replace(by_volume, rules=by_volume.rules.without_swaps())
        has_order = self.is_thorough and by_volume.basis.rank > by_volume.rules.n_forced
        if _fixes_the_span(by_volume) and not has_order:
            return by_volume
        surveyed, rules = by_volume.surveyed, by_volume.rules
        basis, pool = least_error(by_volume, self.target, self.is_thorough, rng)
        if not self.certify and basis.rank >= rules.limit:
            return by_volume.settled(basis, None, pool=pool)
        basis, found = repair(surveyed.source, basis, rules, candidates=pool)
        if self.target is None:
            default = by_volume.exact_scan()
            # The measured error is uncertain by the noise that large coefficients magnify.
            noise = noise_floor(basis.rank, basis.dtype) * surveyed.longest * found.f_unrestricted
            if not math.sqrt(found.residual_energy) + noise < math.sqrt(default.residual_energy):
                basis, found = by_volume.basis, default
        return by_volume.settled(basis, found, pool=pool)


def check_objective(objective: Any, f: Any, certify: bool = True) -> Objective:
    """Return the objective that a caller names."""
    bound, kinds = check_f(f), {"volume": Volume, "error": LeastError}
    return kinds[check_choice("objective", objective, kinds)](bound, certify)


def check_request(k: Any, rtol: Any, shape: tuple[int, int], objective: Any, f: Any) -> Request:
    """Check the arguments that all approximations of a matrix have."""
    k, rtol = check_target(k, rtol, shape)
    return Request(check_objective(objective, f), k, rtol)


def _fixes_the_span(outcome: Outcome) -> bool:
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
