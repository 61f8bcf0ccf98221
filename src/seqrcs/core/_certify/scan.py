"""One pass that scores every column against a selection."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..._inputs.sources import Blocks, ColumnSource
from ..._runtime.blocks import chunk_width, gather, is_dense, ranges, within
from ..._runtime.types import NO_INDICES, Array, Block, Indices
from .basis import Basis
from .rules import Rules
from .scores import Scorer, Scores, Screen
from .shortlist import Ranking, Shortlist

_SCREEN_ENTRIES = 2**19  # smaller matrices are not worth a single-precision screen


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


def scan(
    source: ColumnSource,
    basis: Basis,
    rules: Rules,
    *,
    rows: Indices | None = None,
    coefficients: Array | None = None,
) -> Scan:
    """Score all columns, against only `rows` of a square basis if given.

    The shortlist holds columns that score above the cutoff or, while the selection may grow, lie
    further than the threshold from it. `coefficients` receives C^+ A.
    """
    d, n = source.shape
    scorer = Scorer(basis, rules.n_forced, rows)
    screen = None
    if d * n >= _SCREEN_ENTRIES and coefficients is None and not len(rules.excluded):
        screen = scorer.single_precision_screen(rules.longest)
    ranking = Ranking(rules.shortlist_size, n)
    chosen = np.sort(basis.indices)
    threshold = rules.threshold(basis.rank, source.dtype)
    may_grow = basis.rank < rules.limit and threshold > 0
    nothing = Scan(
        0, 0, 0, 0, 0, Shortlist(NO_INDICES, np.empty(0), np.empty((d, 0), source.dtype))
    )

    def scan_block(start: int, block: Block) -> Scan:
        width = block.shape[1]
        own = within(chosen, start, width)
        if screen is not None and is_dense(block):
            columns = _close_calls(screen, ranking, rules.cutoff, start, block, own)
            scores = _score_columns(scorer, block, columns)
        else:
            columns = np.arange(width)
            scores = scorer(
                block, None if coefficients is None else coefficients[:, start:][:, :width]
            )
            for figures in scores:
                figures[own] = 0
        energy = float(scores.gamma2.sum(dtype=np.float64))
        barred = within(rules.excluded, start, width)
        not_allowed = max(scores.free[barred].max(initial=0), scores.forced.max(initial=0))
        scores.free[barred] = scores.gamma2[barred] = 0
        if basis.complement is None or coefficients is not None:
            scorer.sharpen(block, scores.free)
        best = scores.free.max(initial=0)

        signal2 = scores.gamma2
        if may_grow:
            signal2, ceiling = signal2.copy(), rules.ceiling(basis.rank, source.dtype)
            signal2[scorer.noise_among(block, signal2, threshold, ceiling)] = 0
        with np.errstate(invalid="ignore"):
            priorities = np.sqrt(scores.free, dtype=np.float64) / rules.cutoff
        if may_grow:
            priorities = np.maximum(priorities, np.sqrt(signal2, dtype=np.float64) / threshold)
        urgent = np.flatnonzero(priorities > 1)
        urgent = urgent[ranking.keep(start + columns[urgent], priorities[urgent])]
        return Scan(
            math.sqrt(best),
            math.sqrt(max(best, not_allowed)),
            math.sqrt(scores.gamma2.max(initial=0)),
            math.sqrt(signal2.max(initial=0)),
            energy,
            Shortlist(start + columns[urgent], priorities[urgent], gather(block, columns[urgent])),
        )

    def merge(left: Scan, right: Scan) -> Scan:
        return Scan(
            max(left.f, right.f),
            max(left.f_unrestricted, right.f_unrestricted),
            max(left.largest_residual, right.largest_residual),
            max(left.largest_signal, right.largest_signal),
            left.residual_energy + right.residual_energy,
            ranking.merge(left.shortlist, right.shortlist),
        )

    def visit(blocks: Blocks) -> Scan:
        return reduce(merge, (scan_block(start, block) for start, block in blocks), nothing)

    return source.fold("certify", visit, merge)


def _close_calls(
    screen: Screen, ranking: Ranking, cutoff: float, start: int, block: Array, own: Indices
) -> Indices:
    """Return every column that could hold the block's largest score or enter its shortlist."""
    scores, slack = screen(block), 2 * screen.margin
    scores[own] = -np.inf
    best = max(float(scores.max()), 0.0)
    near = np.flatnonzero(scores >= min(cutoff, best) - slack)
    return near[ranking.keep(start + near, scores[near], slack)]


def _score_columns(scorer: Scorer, block: Array, columns: Indices) -> Scores:
    parts = ranges(max(len(columns), 1), 4 * chunk_width(len(block)))
    pieces = [scorer(gather(block, columns[part])) for part in parts]
    return Scores(*map(np.concatenate, zip(*pieces, strict=True)))
