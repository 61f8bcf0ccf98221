"""LU with panel rank-revealing pivoting, and partial pivoting to compare it with."""

from functools import partial
from typing import Any

import numpy as np

from ..._inputs.arguments import check_choice, check_count, check_f, check_rng
from ..._inputs.axes import kept_axes
from ..._inputs.keywords import explains_keywords
from ..._runtime import Array, Indices, Matrix, Seed, one_threaded_level, warn
from ..._runtime.noise import eps
from ...core._internal import Direct, Embedding, Request, Volume, check_embedding
from ._blocked import eliminate
from ._growth import ACCURATE, TIGHT_F, measure_growth
from ._panel import EliminationOverflow, factor_panel, first_cut, halve, partial_pivoting
from ._result import LU
from ._working_copy import allocate, fill

__all__ = ["lu_gepp", "lu_prrp"]

_ESTIMATE_MARGIN = 2  # the probed backward error can be off by this factor


@explains_keywords
@one_threaded_level()
def lu_prrp(
    A: Matrix,
    b: int = 32,
    *,
    f: float = 2.0,
    panel: str = "seqrcs",
    embedding: Embedding | None = None,
    certify: bool = True,
    rng: Seed = None,
) -> LU:
    """Factor ``A[perm] = L @ U``, choosing each panel's pivot rows by strong rank-revealing QR.

    Every block multiplier is at most f, so the trailing matrices grow by at most
    ``(1 + f b)**(ceil(n / b) - 1)``, against ``2**(n - 1)`` for partial pivoting (Khabou, Demmel,
    Grigori and Gu, SIMAX 34, 2013). Singular matrices factor too.

    That bound is still exponential, so the factors are probed. If growth has spoiled them, A is
    factored once more by halving, whose growth is at most ``n**O(log n)``; `LU.method` tells.
    Where U remains much larger than A, the result keeps a copy of A and refines each solve.

    Parameters
    ----------
    A : (m, n) array_like or sparse matrix
        It is copied, as a dense array, and never changed.
    b : int
        The width of a panel.
    f : float
        The bound on the block multipliers, above 1.
    panel : {"seqrcs", "srrqr"}
        "seqrcs" sketches the panels that are tall enough for it to pay. "srrqr" is the original
        LU_PRRP: no sketch, one factorisation and no refinement.
    embedding : CountSketch, OSNAP, LessRows or LessEntries, optional
        Sketch every panel taller than 2b with it, as Fakih and Grigori do.
    certify : bool
        If False, trust the sketches; the bound f then no longer holds.
    rng : int or numpy.random.Generator, optional
        Seeds the sketches.

    Warns
    -----
    RuntimeWarning
        If growth spoils the second factorisation too.

    Examples
    --------
    >>> from seqrcs.gallery import wilkinson
    >>> lu_prrp(wilkinson(200)).growth_factor < 3
    True
    """
    b = check_count("b", b, 1)
    sketches = check_choice("panel", panel, ("seqrcs", "srrqr")) == "seqrcs"
    _check_panel_embedding(embedding, sketches)
    route = None if sketches else Direct()
    request = Request(Volume(check_f(f), certify), embedding=embedding, route=route)
    generator = check_rng(rng)
    array, packed = allocate(A, "lu_prrp")
    sizes, method = fill(packed, array), "panels"
    try:
        perm = eliminate(packed, b, partial(factor_panel, request=request, rng=generator))
    except EliminationOverflow:
        if not sketches:
            raise
        perm = np.arange(len(packed))  # the probes need no order to find where it overflowed
    growth = measure_growth(packed, perm, array, sizes)
    if sketches and growth.error > ACCURATE / _ESTIMATE_MARGIN:
        perm, b = _factor_by_halving(packed, array, growth.columns, request, generator)
        growth, method = measure_growth(packed, perm, array, sizes), "halving"
        if growth.error > _ESTIMATE_MARGIN * ACCURATE:
            error = growth.error * eps(packed.dtype)
            warn(f"growth leaves a backward error of about {error:.1e}, even by halving; use QR")
    refines = sketches and growth.harms_solves and packed.shape[0] == packed.shape[1]
    kept = array.astype(packed.dtype) if refines else None
    return LU(perm, b, packed, sizes.largest, sizes.norm1, method, growth.error, kept, kept_axes(A))


def _check_panel_embedding(embedding: Any, sketches: bool) -> None:
    if check_embedding(embedding) is not None and not sketches:
        raise ValueError('panel="srrqr" never sketches; drop embedding or pass panel="seqrcs"')
    if getattr(embedding, "leverage", None) is not None:
        raise ValueError(
            "embedding has leverage scores, but each panel has its own; leave them out"
        )


def _factor_by_halving(
    work: Array, array: Any, grown: Indices, request: Request, rng: np.random.Generator
) -> tuple[Indices, int]:
    """Overwrite `work` with new factors, and return the row order and the first panel's width."""
    fill(work, array)
    steps = min(work.shape)
    cuts = np.unique(np.clip(grown, 1, steps - 1))
    tight = Request(Volume(min(request.objective.f, TIGHT_F)), route=Direct())
    return halve(work, tight, rng, cuts), first_cut(steps, cuts)


@explains_keywords
def lu_gepp(A: Matrix, b: int = 32) -> LU:
    """Factor ``A[perm] = L @ U`` with LAPACK's partial pivoting, for a like-for-like comparison.

    `b` does not affect the factors. It sets where `growth_factor` and `max_multiplier` are
    measured, so that they mean what they do for `lu_prrp`. If the factors overflow, so do they.
    """
    b = check_count("b", b, 1)
    array, matrix = allocate(A, "lu_gepp")
    with one_threaded_level():
        sizes = fill(matrix, array)
    packed, perm = partial_pivoting(matrix)
    error = measure_growth(packed, perm, array, sizes).error
    return LU(perm, b, packed, sizes.largest, sizes.norm1, "gepp", error, _axes=kept_axes(A))
