"""The route for a large matrix of which a small share is wanted."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._inputs.sources import ColumnSource
from .._pivot.growth import grow
from .._pivot.projection import block_size, projected_pivots
from .._request import Proposal, Request, Route
from .._sketch.row_sketch import row_sketch
from .._sketch.survey import Survey, survey
from .direct import loaded_if_needed


@dataclass(frozen=True)
class Blocked(Route):
    """Blocks of pivots from a small sketch, with a pass over A for each block."""

    seed: int

    def read(self, source: ColumnSource, request: Request) -> Survey:
        source, rng = loaded_if_needed(source, request), np.random.default_rng(self.seed)
        size = block_size(source.shape, request.expected_rank(source.shape), request.rtol is None)
        sketch = row_sketch(source, size, rng)
        surveyed = survey(source, excluded=request.excluded, norms=sketch.norms)
        if surveyed.source is not source:  # it was rescaled
            sketch = row_sketch(surveyed.source, size, rng)
        return replace(surveyed, row_sketch=sketch)

    def extend(self, start: Proposal) -> Proposal:
        pivots = partial(projected_pivots, sketch=start.surveyed.row_sketch)
        return start.with_basis(*grow(start.surveyed.source, start.basis, start.rules, pivots))
