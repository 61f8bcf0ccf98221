"""Which route a request takes."""

import numpy as np
import pytest

from seqrcs._inputs.arrays import as_source
from seqrcs.core import CountSketch, Gaussian
from seqrcs.core._internal import Direct, Request, Volume
from seqrcs.core._routes import route_for
from seqrcs.core._routes.wide import Wide, WideWithLeaders


@pytest.mark.parametrize(
    ("shape", "options", "expected"),
    [
        ((50, 100_000), {}, WideWithLeaders),
        ((50, 100_000), {"route": Direct()}, Direct),
        ((50, 100_000), {"embedding": Gaussian(20)}, Direct),
        ((50, 100), {"embedding": CountSketch()}, Wide),
        ((50, 100), {}, Direct),
        ((100_000, 50), {}, Direct),
    ],
)
def test_the_route_follows_from_the_shape_and_the_request(shape, options, expected):
    source = as_source(np.broadcast_to(1.0, shape))
    route = route_for(source, Request(Volume(), 10, **options), np.random.default_rng(0))
    assert type(route) is expected
