"""One pass that scores every column against a selection, and the certificate that it gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..._inputs.sources import Blocks, ColumnSource
from ..._runtime import Array, Block, Indices, tuning
from ..._runtime.blocks import chunk_width, gather, is_dense, ranges, within
from .basis import Basis
from .known import Known
from .rules import Rules
from .scores import Scorer, Scores, Screen, known_scores, noise_among, rescore_leading
from .shortlist import NO_SHORTLIST, Ranking, Shortlist


@dataclass(frozen=True, eq=False)
class Scan:
    """What a scan found among the columns that are not chosen."""

    f: float  # the largest score of an allowed swap
    f_unrestricted: float  # the largest score of any swap
    largest_residual: float  # of an allowed column
    largest_signal: float  # the same, without noise that large coefficients have magnified
    residual_energy: float  # the sum of all squared residuals
    shortlist: Shortlist
    exact: bool = True  # otherwise the figures are upper bounds


@dataclass(frozen=True)
class Certificate:
    """Measured proof of how good a selection C of k columns is.

    Attributes
    ----------
    f : float
        The largest factor by which one allowed swap would raise the volume of C. It also bounds
        every entry of ``C^+ A`` that such a swap concerns.
    rho : float
        ``sqrt(1 + f**2 k (n - k))``. For every i and j, ``sigma_i(A) <= rho * sigma_i(C)`` and
        ``sigma_j(A - C C^+ A) <= rho * sigma_(k+j)(A)`` (Gu and Eisenstat, SISC 17, 1996). With
        forced or excluded columns it uses the largest score of any swap, so that it still holds.
    residual : float
        ``|A - C C^+ A|_F / |A|_F``.
    exact : bool
        False if short columns were bounded by their norms and not scored. The three figures are
        then true upper bounds; `certify` gives the exact ones.
    """

    f: float
    rho: float
    residual: float
    exact: bool = True

    def __repr__(self) -> str:
        sign = "=" if self.exact else "<="
        return (
            f"Certificate(f{sign}{self.f:.4g}, rho{sign}{self.rho:.4g}, "
            f"residual{sign}{self.residual:.4g})"
        )


def rho_for(f: float, rank: int, n: int) -> float:
    """Return Gu and Eisenstat's factor for `rank` of n columns, if no swap gains more than f."""
    return math.hypot(1, f * math.sqrt(rank * (n - rank)))


def certificate_from(found: Scan, rank: int, n: int, energy: float) -> Certificate:
    """Turn a scan of a matrix with the squared norm `energy` into a certificate."""
    rho = rho_for(found.f_unrestricted, rank, n)
    residual = min(math.sqrt(found.residual_energy / energy), 1.0) if energy else 0.0
    return Certificate(float(found.f), rho, residual, found.exact)


def scan(
    source: ColumnSource,
    basis: Basis,
    rules: Rules,
    known: Known | None = None,
    *,
    rows: Indices | None = None,
    coefficients: Array | None = None,
) -> Scan:
    """Score all columns, against only `rows` of a square basis if given.

    That takes a pass, unless the other columns are `known` in this basis. The shortlist holds
    columns that score above the cutoff or, while the selection may grow, lie further
    than the threshold from it. `coefficients` receives C^+ A.
    """
    if known:
        return _scan_known(source, basis, known, rules, coefficients)
    scanner = Scanner(source.shape[1], basis, rules, rows, coefficients)
    return source.fold("certify", scanner.visit, scanner.merge)


def _scan_known(
    source: ColumnSource, basis: Basis, known: Known, rules: Rules, coefficients: Array | None
) -> Scan:
    scores = known_scores(basis, known, rules.n_forced, coefficients)
    return _summarise(
        basis,
        rules,
        Ranking(rules.shortlist_size, source.shape[1]),
        known.others,
        scores,
        known.others.searchsorted(rules.excluded),
        known.coordinates,
        (lambda positions: source.take(known.others[positions])) if known.is_downdated else None,
    )


def _summarise(
    basis: Basis,
    rules: Rules,
    ranking: Ranking,
    indices: Indices,
    scores: Scores,
    barred: Indices,
    coordinates: Callable[[Indices], Array],
    take: Callable[[Indices], Array] | None,
) -> Scan:
    """Sum up the scores of the columns at `indices`, and shortlist those that break the rules.

    The last three arguments work with positions among those columns. `take` is given if the
    leading scores need measuring again.
    """
    energy = float(scores.gamma2.sum(dtype=np.float64))
    not_allowed = max(scores.free[barred].max(initial=0), scores.forced.max(initial=0))
    scores.free[barred] = scores.gamma2[barred] = 0
    # Downdating errs by a few roundings of the longest column, which omega magnifies.
    if take and basis.rank < basis.height and basis.omega_max() * rules.longest > 2:
        rescore_leading(basis, rules.n_forced, scores.free, take)
    best, signal2, threshold = scores.free.max(initial=0), scores.gamma2, math.inf
    if basis.rank < rules.limit:
        threshold, signal2 = rules.threshold(basis.rank, basis.dtype), signal2.copy()
        ceiling = rules.ceiling(basis.rank, basis.dtype)
        signal2[noise_among(basis, signal2, threshold, ceiling, coordinates)] = 0
    largest_signal, shortlist = math.sqrt(signal2.max(initial=0)), NO_SHORTLIST
    if math.sqrt(best) > rules.cutoff or largest_signal > threshold:
        with np.errstate(invalid="ignore"):  # by what factor each column breaks the rules
            priorities = np.sqrt(scores.free, dtype=np.float64) / rules.cutoff
        priorities = np.fmax(priorities, np.sqrt(signal2, dtype=np.float64) / threshold)
        urgent = np.flatnonzero(priorities > 1)
        urgent = urgent[ranking.keep(indices[urgent], priorities[urgent])]
        shortlist = Shortlist(indices[urgent], priorities[urgent], None)
    largest_residual = math.sqrt(scores.gamma2.max(initial=0))
    unrestricted = math.sqrt(max(best, not_allowed))
    return Scan(math.sqrt(best), unrestricted, largest_residual, largest_signal, energy, shortlist)


class Scanner:
    """Scans the blocks of a matrix with n columns. It holds no source, so workers can have it."""

    def __init__(
        self, n: int, basis: Basis, rules: Rules, rows: Indices | None, coefficients: Array | None
    ) -> None:
        self._scorer = Scorer(basis, rules.n_forced, rows)
        self._basis, self._rules, self._coefficients = basis, rules, coefficients
        self._ranking = Ranking(rules.shortlist_size, n)
        self._chosen = np.sort(basis.indices)
        self._screen = None
        if (
            basis.height * n >= tuning().single_screen_entries
            and coefficients is None
            and not len(rules.excluded)
        ):
            self._screen = self._scorer.single_precision_screen(rules.longest)

    def visit(self, blocks: Blocks) -> Scan:
        """Scan a run of blocks."""
        nothing = Scan(0, 0, 0, 0, 0, NO_SHORTLIST)
        return reduce(self.merge, (self.scan_block(*block) for block in blocks), nothing)

    def merge(self, left: Scan, right: Scan) -> Scan:
        """Combine the scans of adjacent runs."""
        return Scan(
            max(left.f, right.f),
            max(left.f_unrestricted, right.f_unrestricted),
            max(left.largest_residual, right.largest_residual),
            max(left.largest_signal, right.largest_signal),
            left.residual_energy + right.residual_energy,
            self._ranking.merge(left.shortlist, right.shortlist),
        )

    def scan_block(self, start: int, block: Block) -> Scan:
        """Scan the block whose first column is `start`."""
        columns, scores = self._score(start, block)
        is_downdated = self._scorer.downdates or self._coefficients is not None
        found = _summarise(
            self._basis,
            self._rules,
            self._ranking,
            start + columns,
            scores,
            within(self._rules.excluded, start, block.shape[1]),
            lambda positions: self._scorer.coordinates(block, columns[positions]),
            (lambda positions: gather(block, columns[positions])) if is_downdated else None,
        )
        if not len(found.shortlist.indices):
            return found
        entries = gather(block, found.shortlist.indices - start)
        return replace(found, shortlist=replace(found.shortlist, columns=entries))

    def _score(self, start: int, block: Block) -> tuple[Indices, Scores]:
        """Return the columns that matter, which are all unless a screen tells, and their scores."""
        width, coefficients = block.shape[1], self._coefficients
        own = within(self._chosen, start, width)
        if self._screen is not None and is_dense(block):
            columns = self._close_calls(self._screen, start, block, own)
            parts = ranges(max(len(columns), 1), 4 * chunk_width(len(block)))
            pieces = [self._scorer(gather(block, columns[part])) for part in parts]
            return columns, Scores(*map(np.concatenate, zip(*pieces, strict=True)))
        out = None if coefficients is None else coefficients[:, start : start + width]
        scores = self._scorer(block, out)
        for figures in scores:
            figures[own] = 0
        return np.arange(width), scores

    def _close_calls(self, screen: Screen, start: int, block: Array, own: Indices) -> Indices:
        """Return every column that could hold the block's largest score or enter its shortlist."""
        scores, slack = screen(block), 2 * screen.margin
        scores[own] = -np.inf
        best = max(float(scores.max()), 0.0)
        near = np.flatnonzero(scores >= min(self._rules.cutoff, best) - slack)
        return near[self._ranking.keep(start + near, scores[near], slack)]
