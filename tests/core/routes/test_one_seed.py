"""One seed gives one selection on every route, whatever the threads, memory order or chunks."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest import mock

import dask.array as da
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from oracles import graded, random
from seqrcs import select_columns
from seqrcs._runtime import threads
from seqrcs._runtime.tuning import Tuning, tuned
from strategies import AS_IF_LARGE, objectives, seeds

# With the tuning of large input, these take the direct, blocked, square, tall and wide routes.
SHAPES = [(12, 30), (60, 400), (70, 60), (500, 24), (10, 3000)]


def on_threads(count):
    unlimited = partial(nullcontext, [count])
    return mock.patch.multiple(
        threads, _usable_cores=lambda: count, _quotas=list, single_threaded_blas=unlimited
    )


@given(
    st.sampled_from(SHAPES),
    st.sampled_from([np.float64, np.complex128]),  # in single precision, some gains tie by chance
    st.sampled_from(["falling", "flat", "tied", "uneven"]),
    st.floats(0.05, 1) | st.sampled_from([{"rtol": 0.3}, {"rtol": 0.03}]),
    objectives,
    seeds,
)
def test_threads_order_and_chunks_do_not_matter(shape, dtype, kind, target, objective, seed):
    A = random(shape, dtype, seed) if kind == "flat" else graded(*shape, 1e-2, dtype, seed)
    if kind == "uneven":
        A *= np.exp(random(shape[1], seed=seed + 1) / 2).astype(A.real.dtype)
    if isinstance(target, float):
        target = {"k": max(round(target * min(shape)), 1)}
    select = partial(select_columns, objective=objective, scale=kind == "tied", rng=seed, **target)
    chunks = tuple(np.random.default_rng(seed).integers(np.array(shape) // 3, shape).tolist())
    with tuned(Tuning() if shape == SHAPES[0] else replace(AS_IF_LARGE, load_entries=0)):
        expected = select(A).indices.tolist()
        assert select(np.asfortranarray(A)).indices.tolist() == expected
        assert select(da.from_array(A, chunks)).indices.tolist() == expected
        for count in (1, 3):
            with on_threads(count):
                assert select(A).indices.tolist() == expected
