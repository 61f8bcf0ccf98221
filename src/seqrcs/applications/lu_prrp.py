"""LU with panel rank-revealing pivoting, and partial pivoting to compare it with."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..core._arguments import check_choice, check_count, check_f, check_rng
from ..core._arrays import describe_nonfinite, raise_bad_entry, reject_out_of_core, unwrap
from ..core._blocks import ranges
from ..core._memory import require_memory
from ..core._se_qrcs import Request
from ..core._sources import as_source
from ..core._threads import one_threaded_level, parallel_map
from ..core._types import Array, Matrix, Seed
from ._lu_blocked import eliminate
from ._lu_panel import factor_panel, partial_pivoting
from ._lu_result import LU
from ._lu_runaway import eliminate_without_runaway

__all__ = ["lu_gepp", "lu_prrp"]


@one_threaded_level()
def lu_prrp(
    A: Matrix,
    b: int = 32,
    *,
    f: float = 2.0,
    panel: str = "seqrcs",
    certify: bool = True,
    rng: Seed = None,
) -> LU:
    """Factor ``A[perm] = L @ U``, choosing each panel's pivot rows by strong rank-revealing QR.

    Every block multiplier is at most f, so the trailing matrices grow by at most
    ``(1 + f b)**(n / b - 1)``, against ``2**(n - 1)`` for partial pivoting (Khabou, Demmel,
    Grigori and Gu, SIMAX 34, 2013). Singular matrices factor too. If a few columns still grow
    more than 16-fold and far beyond the pivots, A is factored again on other rows that f allows.

    Parameters
    ----------
    A : (m, n) array_like or sparse matrix
        It is copied once, as a dense array, and never changed.
    b : int
        The width of a panel.
    f : float
        The bound on the block multipliers, above 1.
    panel : {"seqrcs", "srrqr"}
        "seqrcs" sketches the panels that are tall enough for it to pay. "srrqr" is the original
        LU_PRRP: no sketch, and one factorisation.
    certify : bool
        If False, trust the sketches; the bound f then no longer holds.
    rng : int or numpy.random.Generator, optional
        Seeds the sketches and any further factorisation.

    Returns
    -------
    LU

    Examples
    --------
    >>> from seqrcs.gallery import wilkinson
    >>> lu_prrp(wilkinson(200)).growth_factor < 3
    True
    """
    b = check_count("b", b, 1)
    sketches = check_choice("panel", panel, ("seqrcs", "srrqr")) == "seqrcs"
    request = Request(None, f=check_f(f), may_sketch=sketches, certify=certify)
    generator = check_rng(rng)
    array, packed = _allocate(A, "lu_prrp")
    refill = partial(_fill, packed, array)
    largest, norm1 = refill()
    if sketches:
        perm = eliminate_without_runaway(packed, refill, largest, b, request, generator)
    else:
        perm = eliminate(packed, b, partial(factor_panel, request=request, rng=generator))
    return LU(perm, b, packed, largest, norm1)


def lu_gepp(A: Matrix, b: int = 32) -> LU:
    """Factor ``A[perm] = L @ U`` with LAPACK's partial pivoting, for a like-for-like comparison.

    `b` does not affect the factors. It sets where `growth_factor` and `max_multiplier` are
    measured, so that they mean what they do for `lu_prrp`. If the factors overflow, so do they.
    """
    b = check_count("b", b, 1)
    array, matrix = _allocate(A, "lu_gepp")
    with one_threaded_level():
        largest, norm1 = _fill(matrix, array)
    packed, perm = partial_pivoting(matrix)
    return LU(perm, b, packed, largest, norm1)


def _allocate(A: Matrix, function: str) -> tuple[Any, Array]:
    """Return A as an array, and room for its factors in C order, where row swaps are cheap."""
    array = unwrap(A, "A")
    reject_out_of_core(array, "A", function)
    require_memory("the dense factors", array.shape, np.float32, "use a sparse LU such as splu")
    source = as_source(array)
    (m, n), dtype = source.shape, source.dtype
    require_memory("the dense factors", (m, n), dtype, "use a sparse LU or single precision")
    # Rows a multiple of 4 kB apart would all compete for the same few cache sets.
    padding = 64 // dtype.itemsize if n * dtype.itemsize % 4096 == 0 else 0
    work = np.empty((m, n + padding), dtype)[:, :n]
    return array.tocsr(copy=True) if scipy.sparse.issparse(array) else array, work


def _fill(work: Array, array: Any) -> tuple[float, float]:
    """Copy `array` into `work`, and return its largest entry and its 1-norm."""
    (m, n), is_sparse = work.shape, scipy.sparse.issparse(array)

    def copy(rows: slice) -> tuple[float, Array]:
        values = array[rows].toarray() if is_sparse else array[rows]
        peaks, sums = [0.0], np.empty(n)
        for columns in ranges(n, 512):  # tiles keep a transposing copy in cache
            work[rows, columns] = values[:, columns]
            with np.errstate(over="ignore"):
                magnitudes = np.abs(work[rows, columns])
                peaks.append(magnitudes.max())
                sums[columns] = magnitudes.sum(axis=0, dtype=np.float64)
        return float(np.max(peaks)), sums

    parts = parallel_map(copy, list(ranges(m, max(2**17 // max(n, 1), 64))))
    largest = float(np.max([0, *(part[0] for part in parts)]))
    if not np.isfinite(largest) and not (finite := np.isfinite(work)).all():
        position = np.unravel_index(finite.argmin(), finite.shape)
        raise_bad_entry("A", describe_nonfinite(work[position]), position)
    with np.errstate(over="ignore"):
        return largest, float(sum((part[1] for part in parts), np.zeros(n)).max(initial=0))
