"""Which route a request takes."""

import numpy as np
import pytest
import scipy.sparse

from seqrcs._inputs.arrays import as_source
from seqrcs.core import CountSketch, Gaussian
from seqrcs.core._internal import Direct, Request, Volume
from seqrcs.core._routes import is_tall, route_for


def route(A, k, **options):
    source, request = as_source(A), Request(Volume(), k, **options)
    if is_tall(source, request):
        return "tall"
    return type(route_for(source, request, np.random.default_rng(0))).__name__


@pytest.mark.parametrize(
    ("shape", "k", "options", "expected"),
    [
        ((50, 100_000), 10, {}, "WideWithLongest"),
        ((50, 100_000), 10, {"route": Direct()}, "Direct"),
        ((50, 100_000), 10, {"embedding": Gaussian(20)}, "Direct"),
        ((50, 100), 10, {"embedding": CountSketch()}, "Wide"),
        ((50, 100), 10, {}, "Direct"),
        ((100_000, 50), 10, {}, "tall"),
        ((100_000, 2000), 10, {}, "Blocked"),
        ((100_000, 2000), 500, {}, "tall"),
        ((2000, 2000), 15, {}, "Blocked"),
        ((2000, 2000), 100, {}, "Square"),
        ((3000, 3000), 100, {}, "Blocked"),
        ((50, 20_000), 20, {}, "Direct"),
        ((100, 30_000), 4, {}, "Direct"),
        ((100, 30_000), 5, {}, "WideWithLongest"),
        ((2000, 2000), 1000, {}, "Square"),
        ((2000, 2000), 1000, {"route": Direct()}, "Direct"),
        ((1000, 20_000), 400, {}, "Blocked"),
    ],
)
def test_the_route_follows_from_the_shape_and_the_request(shape, k, options, expected):
    assert route(np.broadcast_to(1.0, shape), k, **options) == expected


@pytest.mark.parametrize(("d", "expected"), [(1_000_000, "tall"), (15_000, "Blocked")])
def test_sparse_input_is_reduced_for_few_pivots_only_if_that_saves_memory(d, expected):
    assert route(scipy.sparse.csr_array((d, 2000)), 10) == expected
