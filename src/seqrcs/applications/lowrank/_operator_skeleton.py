"""Choose the columns of a LinearOperator on range sketches, and act on what the probes show."""

import math
from dataclasses import replace

import numpy as np

from ..._inputs.readers.operators import MatrixFree
from ..._inputs.sources import DenseSource
from ..._runtime import Array, warn, warn_if_missed
from ..._runtime.noise import SUM_ERROR, eps, noise_floor
from ...core._internal import (
    Gaussian,
    Objective,
    Outcome,
    Request,
    choose,
    cut_down,
)
from .._accuracy.leading import longest_residuals, nested_order
from .._accuracy.objective import no_worse_than_default
from .._accuracy.tolerance import Ranks, Search, Trial
from ._probes import PROBES, Probed, Prober
from ._range_sketch import RangeSketch, poor_score

_PRICE_OF_PROOF = 1.5  # the probes' margin of safety may raise the rank by this factor
_SPARE_COLUMNS = 4  # in the first selection, so that a small rank need not be doubled at once
_NOISE_MARGIN = 4  # a residual above this many noise floors is no rounding error
_RUNNING_SUM = 1 / 4  # in eps for each term, what a running sum of like terms loses


class _CheaperToFormError(Exception):
    """Going on would take more products than forming the matrix."""


def operator_skeleton(
    A: MatrixFree, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> Probed | None:
    """Decompose A, or return None if forming it takes no more products."""
    if min(A.shape) <= sketch.first_size(request) + PROBES:
        return None
    prober = Prober(A)  # shared, so that all results are on one scale

    def build(own: Request, rng: np.random.Generator) -> Probed:
        return _Chooser(A, sketch, prober, rng).select(own)

    def error(found: Probed) -> tuple[float, float]:
        """Compare by what is captured, which is exact, unless that has lost the digits."""
        is_resolved = found.error > math.sqrt(SUM_ERROR * eps(A.dtype))
        return -found.captured if is_resolved else -math.inf, found.error

    try:
        if request.rtol is None:
            found = no_worse_than_default(build, request, error, rng)
        else:
            found = _Chooser(A, sketch, prober, rng).within_tolerance(request, request.rtol)
    except _CheaperToFormError:
        return None
    request.objective.warn_if_weak(found.certificate)
    return found


class _Chooser:
    """Remembers the last selection and its sketch, from which smaller ones are cut."""

    _sketched: Outcome
    _generous: Probed

    def __init__(
        self, A: MatrixFree, sketch: RangeSketch, prober: Prober, rng: np.random.Generator
    ) -> None:
        self._A, self._sketch, self._prober, self._rng = A, sketch, prober, rng

    def select(self, request: Request, sketched: Outcome | None = None) -> Probed:
        """Choose k columns. If the probes show them to be poor, choose on a Gaussian sketch."""
        found = self._fit(sketched or self._on_sketch(self._sketch, request), request)
        if self._is_poor(found, request):
            sound = RangeSketch(Gaussian(), None, 1, request.objective)
            found = self._fit(self._on_sketch(sound, request), request)
            # A running sum of like terms loses in proportion to its length, whatever the columns.
            is_noise = found.error <= _RUNNING_SUM * max(self._A.shape) * eps(self._A.dtype)
            if self._is_poor(found, request) and not is_noise:
                warn(
                    f"two range sketches gave poor columns, with an error of {found.error:.3g}; "
                    "check that rmatvec is the adjoint of matvec, or pass A as an array"
                )
        return found

    def within_tolerance(self, request: Request, rtol: float) -> Probed:
        """Return nearly the fewest columns that the probes prove to be enough."""
        if rtol >= 1 or request.k == 0:
            return self.select(replace(request, k=0))
        best = self._search(request, rtol)
        if best.error > rtol:
            if best.ranks != (request.k,):
                warn_if_missed(rtol, best.error)
        elif self._sketch.needs_power_iteration(best.predict(), rtol):
            self._check_budget()
            self._sketch = replace(self._sketch, power_iterations=1)
            trials = [best, self._search(replace(request, k=best.ranks[0]), rtol)]
            best = min(trials, key=lambda trial: (trial.error > rtol, trial.ranks))
        return best.result

    def _search(self, request: Request, rtol: float) -> Trial[Probed]:
        """Cut down a generous selection: the probes' margin covers only what is outside it."""
        limit = request.k or min(self._A.shape)
        guess = self._on_sketch(self._sketch, request)
        k = min(math.ceil(_PRICE_OF_PROOF * guess.basis.rank) + _SPARE_COLUMNS, limit)
        Y, first = guess.surveyed.source, replace(request, k=k, rtol=0.0, terms=guess.request.terms)
        reused = (
            choose(Y, first, self._rng).on_input()
            if self._sketch.size_for(k) <= Y.shape[0]
            else None
        )

        def attempt(ranks: Ranks) -> Trial[Probed]:
            if ranks[0] < self._generous.basis.rank:
                return self._trial(self._cut(ranks[0], request.objective), request.objective)
            self._check_budget()
            return self._proven(self.select(replace(first, k=ranks[0])), request.objective, rtol)

        start = self._proven(self.select(first, reused), request.objective, rtol)
        return Search(attempt, rtol, (limit,)).run(start, (k,))

    def _check_budget(self) -> None:
        if self._A.vectors >= min(self._A.shape):
            raise _CheaperToFormError

    def _on_sketch(self, sketch: RangeSketch, request: Request) -> Outcome:
        sketch = sketch.for_rank(request.k or 0)
        sketched = replace(sketch, objective=request.objective).choose(self._A, request, self._rng)
        if sketched is None:
            raise _CheaperToFormError
        return sketched

    def _fit(self, sketched: Outcome, request: Request) -> Probed:
        """Fit the columns, and choose fewer for as long as they prove dependent in A."""
        for _ in range(sketched.basis.rank + 1):  # each round lowers the rank
            found = self._prober.fit(sketched.indices, sketched.basis.rank, self._rng)
            if found.basis.rank == sketched.basis.rank:
                break
            fewer = replace(request, k=found.basis.rank, rtol=0.0)
            again = choose(sketched.surveyed.source, fewer, self._rng).on_input()
            sketched = replace(again, request=request)
        self._sketched = sketched
        return replace(found, certificate=sketched.certificate)

    def _is_poor(self, found: Probed, request: Request) -> bool:
        # How the operator sums is unknown, so its products count as running sums.
        noise = _NOISE_MARGIN * noise_floor(max(self._A.shape), self._A.dtype) * found.longest
        if found.residuals.max() <= noise**2:
            return False
        if found.basis.rank < (request.k or 0):
            return True
        return not request.objective.seeks_error and found.largest_score() > poor_score(request)

    def _leading_errors(self, found: Probed, objective: Objective, outside: Array) -> Array:
        coordinates = DenseSource(found.coordinates)
        V = nested_order(found.basis.R, coordinates, objective)[1]
        errors = longest_residuals(coordinates, V, outside) / found.longest
        return np.hypot(errors, noise_floor(1, self._A.dtype))

    def _trial(self, found: Probed, objective: Objective) -> Trial[Probed]:
        if not found.basis.rank:
            return Trial(found, (0,), float(found.error > 0), lambda: np.empty(0))
        errors = self._leading_errors(found, objective, found.bounds)
        return Trial(found, (found.basis.rank,), errors[-1], lambda: errors)

    def _proven(self, found: Probed, objective: Objective, rtol: float) -> Trial[Probed]:
        """Add probes for as long as their margin, and not the selection, holds the rank up."""
        for _ in range(min(self._A.shape).bit_length()):  # each round doubles the probes
            self._generous, trial = found, self._trial(found, objective)
            if not found.basis.rank:
                return trial
            likely = self._leading_errors(found, objective, found.optimistic())
            affordable = math.ceil(_PRICE_OF_PROOF * (1 + np.count_nonzero(likely > rtol)))
            if affordable > found.basis.rank or trial.predict()[affordable - 1] <= rtol:
                return trial
            self._check_budget()
            found = self._prober.with_more_probes(found, found.n_probes, self._rng)
        raise _CheaperToFormError

    def _cut(self, k: int, objective: Objective) -> Probed:
        """Keep the best k of the generous selection, and certify them on its sketch."""
        found, sketched = self._generous, self._sketched
        positions = nested_order(found.basis.R, DenseSource(found.coordinates), objective)[0][:k]
        fewer = cut_down(sketched, found.indices[positions])
        basis = fewer.basis
        if not np.array_equal(basis.indices, found.indices[positions]):
            others = found.indices[~np.isin(found.indices, basis.indices)]
            indices = np.concatenate([basis.indices, others])[: found.basis.rank]
            found = self._prober.fit(indices, len(indices), self._rng, found.n_probes)
            positions = np.arange(min(basis.rank, found.basis.rank))
        return replace(found.part(positions), certificate=fewer.certificate)
