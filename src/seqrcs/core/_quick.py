"""Pivot and certify a small array in compiled code, with none of the driver's bookkeeping.

The pivots are those of the direct or the square route, by the same kernels. Whatever needs care,
such as NaN, an extreme scale, tied norms or a pivot near the noise, is left to the driver.
"""

import math
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from .._inputs.sources import DenseSource
from .._runtime import NO_INDICES, Array, Indices, one_threaded_level, tuning
from .._runtime.compiled_blas import routines
from .._runtime.noise import eps
from .._runtime.powers import is_safe_scale
from . import _cost_model as cost_model
from ._certify.kernels import BLOCK, rescore, score_whole
from ._certify.rules import Rules, tolerance_for
from ._certify.scan import Scan
from ._certify.shortlist import NO_SHORTLIST
from ._pivot.exact import Columns, Pivots, pivot_exactly
from ._pivot.reflection import Reflection
from ._request import Outcome, Proposal, Request
from ._sketch.survey import Spread, Survey

PASSES = 2
"""One for the norms, and one for the pivots."""

_TYPES = frozenset(map(np.dtype, "fdFD"))
_UNLIMITED = nullcontext()


class Quick(NamedTuple):
    """Pivots that are clear of the noise, and what a scan of them finds."""

    columns: Columns
    pivots: Pivots | Reflection
    indices: Indices
    rules: Rules
    scanned: Scan  # without a shortlist
    omega: float  # the largest

    @property
    def is_settled(self) -> bool:
        """Whether a repair would find nothing to add, swap or drop."""
        rank, rules = len(self.indices), self.rules
        threshold = rules.threshold(rank, self.columns.lines.dtype)
        is_complete = rank == rules.limit or self.scanned.largest_residual <= threshold
        return is_complete and self.scanned.f <= rules.f and self.omega * threshold < 2

    def proposal(self, source: DenseSource, request: Request) -> Proposal:
        """Return the pivots as their route would have proposed them."""
        source.ledger.begin_pass("pivots", PASSES)
        columns, longest, (basis, known) = self.columns, self.rules.longest, self.pivots.pivoted()
        figures = longest, NO_INDICES, longest, math.sqrt(columns.least), _n_tied(columns)
        surveyed = Survey(source, 0, None, columns.total, *figures)
        if self.is_settled:
            return Outcome(request, surveyed, basis, self.rules, known, self.scanned)
        return Proposal(request, surveyed, basis, self.rules, known)


def is_plain_array(A: Any) -> bool:
    """Tell whether A is a matrix that the kernels take as it is."""
    return type(A) is np.ndarray and A.ndim == 2 and A.dtype in _TYPES


def quick_pivots(
    A: Array,
    k: int | None,
    rtol: float | None,
    f: float,
    *,
    is_exact: bool = False,
    reflects: bool = False,
    error_breaks_ties: bool = False,
) -> Quick | None:
    """Pivot on a plain array if it is small.

    With `is_exact` the pivots are those of LAPACK, and with `reflects` so are the signs in R.
    """
    d, n = A.shape
    limit = min(d, n) if k is None else k
    if not (limit and cost_model.is_quick(d, n, limit)):
        return None
    is_tiny = d * n * (limit + 1) < tuning().unlimited_work
    with _UNLIMITED if is_tiny else one_threaded_level():
        columns = Columns.of(A)
        if not (is_safe_scale(columns.total, A.dtype) and is_safe_scale(columns.largest, A.dtype)):
            return None
        if error_breaks_ties and k and k < d and k < _n_tied(columns):
            return None
        longest = math.sqrt(columns.largest)
        rules = Rules(
            limit=limit,
            longest=longest,
            tolerance=tolerance_for(rtol, longest, A.dtype),
            f=f,
            expects_limit=rtol is None,
        )
        if reflects or cost_model.copying_pays(d, n, limit):
            return _reflected(columns, rules, is_exact)
        return _exact(columns, rules)


def _n_tied(columns: Columns) -> int:
    return Spread(columns.least, columns.total, columns.squares).n_tied(math.sqrt(columns.largest))


def _exact(columns: Columns, rules: Rules) -> Quick | None:
    dtype = columns.lines.dtype
    pivots = pivot_exactly(columns, rules.floors(rules.limit, dtype))
    indices, Qt, R = pivots.indices, pivots.state.Qt, pivots.rows
    if not (scored := _scored(R, indices, pivots.gamma2, rules)):
        return None
    f, omega, inverse, scores = scored[:4]
    # Downdating errs by a few roundings of the longest column, which omega magnifies.
    if len(R) < Qt.shape[1] and omega * rules.longest > 2:
        least = (1 - 4 * math.sqrt(eps(dtype))) * f * f
        Z, by_row = columns.lines, columns.by_row
        f = math.sqrt(rescore(routines(dtype), Z, by_row, Qt, R, inverse, scores, least))
    return Quick(columns, pivots, indices, rules, scored.scan(f), omega)


def _reflected(columns: Columns, rules: Rules, is_exact: bool) -> Quick | None:
    state = Reflection(DenseSource(columns.matrix), rules.limit, norms=columns.norms)
    state.pivot(rules.floors(rules.limit, columns.lines.dtype), is_exact)
    if (rank := state.rank) > state.count_sure(rules.longest):
        return None
    R = np.ascontiguousarray(state.packed[:rank])
    if not (scored := _scored(R, np.arange(rank), state.work.norms, rules)):
        return None
    return Quick(columns, state, state.indices, rules, scored.scan(scored.f), scored.omega)


class _Scored(NamedTuple):
    f: float
    omega: float
    inverse: Array
    scores: Array  # squared
    largest_residual: float
    residual_energy: float

    def scan(self, f: float) -> Scan:
        longest = self.largest_residual
        return Scan(f, f, longest, longest, self.residual_energy, NO_SHORTLIST)


def _scored(R: Array, picks: Indices, gamma2: Array, rules: Rules) -> _Scored | None:
    """Score the other columns, unless a chosen one is so near the rest that it may be noise."""
    (k, n), dtype = R.shape, R.dtype
    if not k:
        return None
    inverse, scores = np.empty((k, k), dtype), np.zeros(n)
    scratch = np.empty(BLOCK * k, dtype) if k > 2 * BLOCK else None
    figures = score_whole(routines(dtype), R, picks, gamma2, inverse, scores, scratch)
    f2, omega2, longest2, energy = figures
    if not (omega := math.sqrt(omega2)) * rules.ceiling(k, dtype) < 1:
        return None
    return _Scored(math.sqrt(f2), omega, inverse, scores, math.sqrt(longest2), energy)
