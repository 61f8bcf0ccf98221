"""The route for a large matrix of which a small share is wanted."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._inputs.sources import ColumnSource
from .._pivot.projection import block_size, projected_pivots
from .._pivot.repair import grow
from .._request import Proposal, Request, Route
from .._sketch.row_sketch import row_sketch
from .._sketch.survey import survey
from .direct import loaded_if_needed


@dataclass(frozen=True)
class Blocked(Route):
    """Blocks of pivots from a small sketch, with a pass over A for each block."""

    seed: int

    def propose(self, source: ColumnSource, request: Request) -> Proposal:
        source, rng = loaded_if_needed(source, request), np.random.default_rng(self.seed)
        size = block_size(
            source.shape, request.expected_rank(source.shape), request.rtol is not None
        )
        sketch = row_sketch(source, size, rng)
        surveyed = survey(source, excluded=request.excluded, norms=sketch.norms)
        if surveyed.exponent:
            sketch = row_sketch(surveyed.source, size, rng)
        forced, rules = request.start(surveyed)
        pivots = partial(projected_pivots, sketch=sketch)
        return Proposal(request, surveyed, grow(surveyed.source, forced, rules, pivots), rules)
