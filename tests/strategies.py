"""Hypothesis strategies for awkward matrices and tensors."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from hypothesis import strategies as st

from oracles import DTYPES, decays, gaussian_kernel, graded, of_rank, random
from seqrcs._runtime.tuning import Tuning, tuned
from seqrcs.core import OSNAP, SRFT, CountSketch, Gaussian, LessEntries, LessRows

seeds = st.integers(0, 2**32 - 2)
bounds = st.sampled_from([2.0, 1.3, 1.05])
objectives = st.sampled_from(["volume", "error"])
embeddings = st.none() | st.sampled_from(
    [
        *(CountSketch(size) for size in (None, 1, 5)),
        OSNAP(),
        OSNAP(7, 3, construction="block"),
        LessRows(),
        LessEntries(6, q=0.5),
        Gaussian(),
        SRFT(),
    ]
)

_LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": lambda A: A.repeat(2, axis=-1)[..., ::2],
    "reversed": lambda A: A[::-1].copy()[::-1],
    "padded": lambda A: np.pad(A, 1)[(slice(1, -1),) * A.ndim],
    "big-endian": lambda A: A.astype(A.dtype.newbyteorder(">")),
}

AS_IF_LARGE = Tuning(
    serial_entries=1,
    narrow_entries=1,
    threaded_qr_work=1,
    cholesky_qr_entries=0,
    small_work=0,
    few_pivots=1,
    least_trial_rank=2,
    block_pivots=4,
    panel_pivots=2,
    serial_work=200,
    uncached_entries=0,
    single_screen_entries=0,
    norm_screen_entries=0,
    pool_entries=0,
    dense_entries=0,
    greedy_pivots=8,
    proposed_columns=8,
)


def as_if_large():
    """Let small input take the paths of large input."""
    return tuned(AS_IF_LARGE)


@dataclass(frozen=True)
class Case:
    """`given` is ``scale * clean`` in some layout, read-only; `scale` is a power of two."""

    clean: np.ndarray
    given: object
    scale: float
    as_if_large: bool
    recipe: tuple

    def _repr_pretty_(self, printer, _):
        printer.text(f"Case{(*self.recipe, self.scale, self.as_if_large)}")

    def run(self, function, *arguments, **options):
        """Call the library; with `as_if_large`, on the paths that only large input takes."""
        with as_if_large() if self.as_if_large else ExitStack():
            return function(self.given, *arguments, **options)


def build(kind, d, n, dtype, seed):
    rng, A = np.random.default_rng(seed), random((d, n), dtype, seed)
    rank = int(rng.integers(min(d, n) + 1))
    match kind:
        case "low rank":
            return of_rank(d, n, rank, dtype, seed)
        case "graded":
            return graded(d, n, np.finfo(dtype).eps ** rng.uniform(0.1, 1.3), dtype, seed)
        case "repeated":
            return (A[:, rng.integers(rank + 1, size=n) % n] * rng.integers(-1, 2, n)).astype(dtype)
        case "small integers":
            return np.round(A / 1.5)
        case "thin":
            return A * (rng.random((d, n)) < rng.uniform(0, 0.3))
        case "uneven columns":
            return (A * np.exp(rng.uniform(0, 5) * rng.standard_normal(n) - 5)).astype(dtype)
        case "uneven rows":
            return (A * np.exp(-rng.uniform(0, 20) * rng.random((d, 1)))).astype(dtype)
        case "heavy rows":
            weights = np.where(
                rng.permutation(d) < rank, 1, np.finfo(dtype).eps ** rng.uniform(0.2, 0.9)
            )
            return (A * weights[:, None]).astype(dtype)
        case "smooth":
            return (1 / (1 + np.add.outer(np.arange(d), np.linspace(0, 9, n)))).astype(dtype)
        case "decays":
            return decays(d, n).astype(dtype)
        case "Gaussian kernel":
            return gaussian_kernel(d, n, rng.uniform(0.12, 0.6)).astype(dtype)
        case "plateaus":
            return (0.3 + 0.1 * A[: rank + 1])[np.arange(d) * min(rank + 1, d) // d]
        case "close columns":
            gaps = np.finfo(dtype).eps ** rng.uniform(0.1, 0.9, n)
            close = of_rank(d, n, rank, np.result_type(dtype, float), seed)
            return (close[:, np.arange(n) // 3] + gaps * close).astype(dtype)
        case "Kahan":
            steps = np.sin(0.8) ** np.arange(d)[:, None] * (1 - 1e-6) ** np.arange(n)
            return (steps * (np.eye(d, n) - np.cos(0.8) * (1 - np.tri(d, n)))).astype(dtype)
    return A


_KINDS = [
    "Gaussian", "low rank", "graded", "repeated", "small integers", "thin",
    "uneven columns", "uneven rows", "smooth", "Kahan", "decays", "Gaussian kernel", "plateaus",
    "close columns", "heavy rows",
]  # fmt: skip
_WIDE = st.tuples(st.integers(1, 18), st.integers(100, 1500))
_SMALL = st.tuples(st.integers(1, 30), st.integers(1, 30))
matrix_shapes = _SMALL | _WIDE
long_shapes = st.tuples(st.integers(1000, 20_000), st.integers(1, 8))
tall_shapes = st.tuples(st.integers(150, 2500), st.integers(2, 24))
tensor_shapes = st.lists(st.integers(1, 9), min_size=1, max_size=4).map(tuple)


@st.composite
def cases(draw, shapes=matrix_shapes, sparse=True, transposed=False):
    shape, kind = draw(shapes), draw(st.sampled_from(_KINDS))
    dtype, seed = draw(st.sampled_from(DTYPES)), draw(seeds)
    A = build(kind, shape[0], int(np.prod(shape[1:])), dtype, seed).reshape(shape)
    scale = 2.0 ** int(np.finfo(dtype).maxexp * draw(st.sampled_from([0, 0, 0.1, 0.6, -0.1, -0.6])))
    scaled = (A.T if transposed else A) * scale
    layout = draw(st.sampled_from([*_LAYOUTS, *["csr", "csc"] * sparse]))
    if layout in _LAYOUTS:
        given = _LAYOUTS[layout](scaled)
        given.flags.writeable = False
    else:
        given = scipy.sparse.coo_array(scaled).asformat(layout)
        given.data.flags.writeable = False
    recipe = (kind, shape, dtype.__name__, seed, layout)
    return Case(scaled / scale, given, scale, draw(st.booleans()), recipe)


@st.composite
def targets(draw, largest):
    """k, rtol, or both."""
    k, rtol = draw(st.integers(0, largest)), draw(st.sampled_from([1e-2, 0.3, 1e-5, 1e-11, 0, 1]))
    return draw(st.sampled_from([{"k": k}, {"k": largest}, {"rtol": rtol}, {"k": k, "rtol": rtol}]))


@st.composite
def constraints(draw, n, k):
    """Forced and excluded columns that leave k to choose."""
    order = np.random.default_rng(draw(seeds)).permutation(n)
    if draw(st.booleans()):  # neighbours, which are close in smooth data
        order = np.roll(np.arange(n), order[0])
    forced, barred = draw(st.integers(0, min(k, 3))), draw(st.integers(0, n - k))
    return order[:forced], order[n - barred :]
