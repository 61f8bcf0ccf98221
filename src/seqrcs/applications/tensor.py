"""Tucker decompositions made of a tensor's own fibres."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..core._arguments import (
    check_choice,
    check_count,
    check_f,
    check_indices,
    check_rng,
    check_rtol,
)
from ..core._arrays import unwrap, working_dtype
from ..core._results import read_only
from ..core._rules import noise_floor
from ..core._se_qrcs import OBJECTIVES, Request
from ..core._sources import Ledger, rescale
from ..core._threads import one_threaded_level
from ..core._types import Array, Matrix, Seed
from ._tensor_projection import Projection, TensorProblem, pivot_rows, subtensor
from ._tucker import FiberTucker, multi_mode_product

__all__ = ["hoid", "tensor_cur"]


@one_threaded_level()
def hoid(
    X: Matrix,
    ranks: int | Sequence[int] | None = None,
    *,
    rtol: float | None = None,
    objective: str = "volume",
    sequential: bool = False,
    fiber_modes: Iterable[int] | None = None,
    f: float = 2.0,
    rng: Seed = None,
    progress: bool = False,
) -> FiberTucker:
    """Compute a higher-order interpolative decomposition (Saibaba, SIMAX 37, 2016).

    Each factor is a selection of columns of a mode unfolding, and the core minimises the error.
    The squared error is at most the sum of the modes' squared selection errors.

    Parameters
    ----------
    X : array_like of any order, HDF5 dataset, Zarr or Dask array
    ranks : int or sequence of int, optional
        One rank for all modes, or one for each.
    rtol : float, optional
        Bounds the relative Frobenius error. With `ranks` too, the first reached stops each mode.
    sequential : bool
        Truncate each mode before choosing the next. Later modes then approximate the compressed
        tensor, and choose among the fibres that pass through 2 * rank pivot slices of each earlier
        mode. That reads X far less, and the fibres are still X's own.
    fiber_modes : iterable of int, optional
        The modes that keep fibres; the others get singular vectors. The default is all.
    objective, f, rng, progress
        As in `select_columns`.

    Returns
    -------
    FiberTucker
    """
    problem = _problem(X, ranks, rtol, objective, sequential, f, rng, progress)
    if fiber_modes is not None:
        listed = fiber_modes if np.isscalar(fiber_modes) else list(fiber_modes)
        modes = check_indices("fiber_modes", listed, problem.tensor.ndim)
        problem = replace(problem, fibre_modes=frozenset(modes.tolist()))
    found = problem.project(problem.request.rtol)
    core, factors = _in_fibre_coordinates(found)
    return FiberTucker(
        core=core,
        factors=factors,
        fibers=[read_only(coordinates) for coordinates in found.fibers],
        indices=None,
        error=found.error,
        certificates=[subspace.certificate for subspace in found.subspaces],
        passes=problem.ledger.passes,
        _stable=(rescale(found.core, -found.exponent), found.bases),
    )


@one_threaded_level()
def tensor_cur(
    X: Matrix,
    ranks: int | Sequence[int] | None = None,
    *,
    rtol: float | None = None,
    objective: str = "volume",
    sequential: bool = False,
    f: float = 2.0,
    rng: Seed = None,
    progress: bool = False,
) -> FiberTucker:
    """Decompose X around one of its own subtensors.

    With the fibres C of `hoid` and rows I of nearly maximal volume, each factor is
    ``C @ inv(C[I])`` and the core is ``X[np.ix_(*indices)]``. The result equals X on that
    subtensor. Interpolating costs accuracy: on noisy data the error is a few times that of `hoid`.

    The parameters are those of `hoid`.

    Returns
    -------
    FiberTucker
    """
    problem = _problem(X, ranks, rtol, objective, sequential, f, rng, progress)
    rtol = aim = problem.request.rtol
    while True:
        result = _interpolated(problem, problem.project(aim))
        if rtol is None or aim is None or result.error <= rtol or result.ranks == problem.ranks:
            return result
        if aim <= noise_floor(1, result.core.dtype):
            return result
        aim *= min(max(0.9 * rtol / result.error, 0.25), 0.8)


def _problem(
    X: Matrix,
    ranks: Any,
    rtol: float | None,
    objective: str,
    sequential: bool,
    f: float,
    rng: Seed,
    progress: bool,
) -> TensorProblem:
    tensor = unwrap(X, "X")
    working_dtype(tensor.dtype, "X")
    if scipy.sparse.issparse(tensor):
        raise TypeError(
            "X is sparse, but tensors must be dense; call lowrank or cur, or X.toarray()"
        )
    if tensor.ndim == 0:
        raise ValueError("X is a scalar (ndim=0); pass an array with at least one mode")
    if ranks is None and rtol is None:
        raise ValueError("ranks and rtol are both None; pass ranks, a tolerance, or both")
    rtol = None if rtol is None else check_rtol(rtol)
    request = Request(None, rtol, check_f(f), check_choice("objective", objective, OBJECTIVES))
    modes = frozenset(range(tensor.ndim))
    ranks = _check_ranks(ranks, tensor.shape)
    return TensorProblem(
        tensor, ranks, request, modes, sequential, Ledger(progress), check_rng(rng)
    )


def _check_ranks(ranks: Any, shape: tuple[int, ...]) -> tuple[int | None, ...]:
    if ranks is None:
        return (None,) * len(shape)
    listed = list(ranks) if np.ndim(ranks) else [ranks] * len(shape)
    if len(listed) != len(shape):
        raise ValueError(
            f"ranks={ranks} has {len(listed)} entries but X has {len(shape)} modes; "
            "pass one integer, or one for each mode"
        )
    checked = tuple(check_count(f"ranks[{mode}]", rank) for mode, rank in enumerate(listed))
    limits = tuple(min(d, math.prod(shape[:m] + shape[m + 1 :])) for m, d in enumerate(shape))
    for mode, (rank, limit) in enumerate(zip(checked, limits, strict=True)):
        if rank > limit:
            raise ValueError(
                f"ranks={ranks} is infeasible: mode {mode} of a tensor of shape {shape} has rank "
                f"at most {limit}; pass ranks of at most {limits}"
            )
    return checked


def _in_fibre_coordinates(found: Projection) -> tuple[Array, list[Array]]:
    """Rewrite the core, which refers to orthonormal bases, in terms of the factors."""
    core, shifts = found.core, []
    for mode, subspace in enumerate(found.subspaces):
        R = subspace.basis.R
        shift = -math.frexp(np.abs(R).max(initial=0))[1]
        shifts.append(shift + subspace.exponent)
        moved = np.moveaxis(core, mode, 0)
        solved = np.zeros(moved.shape, core.dtype)  # fibres that only pad get no weight
        if moved[: len(R)].size:
            fibres = moved[: len(R)].reshape(len(R), -1)
            solution = scipy.linalg.solve_triangular(rescale(R, shift), fibres, check_finite=False)
            solved[: len(R)] = solution.reshape(moved[: len(R)].shape)
        core = np.moveaxis(solved, 0, mode)
    factors = [subspace.factor for subspace in found.subspaces]
    # With N factors of size s, the core has size s**(1 - N), which can leave the range.
    exponent = sum(shifts) - found.exponent
    size = math.frexp(np.abs(core).max(initial=0))[1] + exponent
    if abs(size) < 0.7 * np.finfo(core.dtype).maxexp:
        return rescale(core, exponent), factors
    return rescale(core, -found.exponent), list(map(rescale, factors, shifts))


def _interpolated(problem: TensorProblem, found: Projection) -> FiberTucker:
    indices = [pivot_rows(Q, problem.rng) for Q in found.bases]
    core = problem.tensor
    for mode, rows in enumerate(indices):
        core = subtensor(core, mode, np.sort(rows))
    core = problem.evaluated(core).astype(found.core.dtype)
    core = core[np.ix_(*(np.argsort(np.argsort(rows)) for rows in indices))]
    inverses = [np.linalg.inv(Q[rows]) for Q, rows in zip(found.bases, indices, strict=True)]
    factors = [Q @ inverse for Q, inverse in zip(found.bases, inverses, strict=True)]
    for factor, rows in zip(factors, indices, strict=True):
        factor[rows] = np.eye(len(rows))
    # The interpolant lies in the same subspaces, so its error is orthogonal to the projection's.
    gap = found.core - multi_mode_product(rescale(core, found.exponent), inverses)
    error = math.hypot(found.error, np.linalg.norm(gap) / math.sqrt(found.energy or 1))
    return FiberTucker(
        core=core,
        factors=factors,
        fibers=[read_only(coordinates) for coordinates in found.fibers],
        indices=[read_only(rows) for rows in indices],
        error=error,
        certificates=[subspace.certificate for subspace in found.subspaces],
        passes=problem.ledger.passes,
        _stable=(core, factors),
    )
