"""Tucker decompositions made of a tensor's own fibres."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from operator import attrgetter, mul
from typing import Any

import numpy as np

from ..._inputs.arguments import check_count, check_rng, check_rtol
from ..._inputs.arrays import dense, unwrap
from ..._inputs.entries import working_dtype
from ..._inputs.point_arguments import check_indices
from ..._inputs.readers import storage_of
from ..._inputs.sources import Ledger
from ..._runtime import Matrix, Seed, one_threaded_level, warn_if_missed
from ..._runtime.noise import noise_floor
from ...core._internal import Request, check_objective
from .._accuracy.objective import no_worse_than_default
from .._accuracy.tolerance import Ranks, Search, Trial
from ._forms import interpolating_form, least_squares_form
from ._projection import Projection, TensorProblem
from ._tucker import FiberTucker

__all__ = ["hoid", "tensor_cur"]

_FIRST_RANK = 16  # of the search for a tolerance; starting lower takes more passes
_FIRST_CORE = 2**16  # the most entries in its first core, which limits that rank at high orders
_VISIBLE = 1.01  # the factor by which cancellation must overstep the tolerance to be reported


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
        Bounds the relative Frobenius error, with ranks that make the core and the factors together
        nearly as small as they can be. `ranks` are then upper limits.
    sequential : bool
        Truncate each mode before choosing the next. Later modes then approximate the compressed
        tensor, and choose among the fibres that pass through 2 * rank pivot slices of each earlier
        mode. That reads X far less, and the fibres are still X's own.
    fiber_modes : iterable of int, optional
        The modes that keep fibres; the others get singular vectors. The default is all.
    objective, f, rng, progress
        As in `select_columns`, whose warnings apply too.

    Warns
    -----
    UserWarning
        If the fibres are so nearly dependent that `core` and `factors`, multiplied out, are worse
        than `error` says. `to_tucker` and `toarray` keep that accuracy.
    """
    problem = _problem(X, ranks, rtol, objective, sequential, f, rng, progress)
    if fiber_modes is not None:
        listed = fiber_modes if np.isscalar(fiber_modes) else list(fiber_modes)
        modes = check_indices("fiber_modes", listed, problem.tensor.ndim)
        problem = replace(problem, fibre_modes=frozenset(modes.tolist()))
    return _decompose(problem, least_squares_form)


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
    """
    problem = _problem(X, ranks, rtol, objective, sequential, f, rng, progress)
    return _decompose(problem, interpolating_form)


def _decompose(
    problem: TensorProblem, finish: Callable[[TensorProblem, Projection], FiberTucker]
) -> FiberTucker:
    request = problem.request
    reached = 0.0
    if request.rtol is not None:
        result, reached = _within_tolerance(problem, request.rtol, finish)
    else:
        result = no_worse_than_default(
            lambda own, _: finish(problem, problem.project(problem.ranks, own)),
            request,
            attrgetter("error"),
            None,
        )
    for certificate in result.certificates:
        request.objective.warn_if_weak(certificate)
    warn_if_missed(request.rtol, reached, _cancellation(result, request.rtol))
    return replace(result, passes=problem.ledger.passes)


def _cancellation(result: FiberTucker, rtol: float | None) -> str:
    """Say so if the stored parts, multiplied out, are visibly worse than the result's error."""
    loss, error = result._loss(), result.error
    if loss <= error and not (rtol and error <= rtol < math.hypot(error, loss) / _VISIBLE):
        return ""
    return (
        f"the fibres are so nearly dependent that multiplying core and factors out adds a relative "
        f"error of about {loss:.0e} to the result's {error:.1e}; store to_tucker() or call "
        "toarray(), which lose nothing"
    )


def _within_tolerance(
    problem: TensorProblem, rtol: float, finish: Callable[[TensorProblem, Projection], FiberTucker]
) -> tuple[FiberTucker, float]:
    """Return the result, and the error to hold against `rtol`: 0 if a given rank stopped it."""
    shape, request = problem.tensor.shape, replace(problem.request, rtol=0.0)

    def attempt(ranks: Ranks) -> Trial[FiberTucker]:
        found = problem.project(ranks, request)
        result = finish(problem, found)
        noise = noise_floor(1, found.core.dtype) if all(result.ranks) else 0
        predict = cache(lambda: np.hypot(found.leading_errors(request.objective), noise))
        return Trial(result, result.ranks, math.hypot(result.error, noise), predict)

    def entries(ranks: Sequence[Any]) -> Any:
        return math.prod(ranks) + sum(map(mul, ranks, shape))

    # Nothing at all meets a tolerance of 1.
    rank = min(int(_FIRST_CORE ** (1 / len(shape))), _FIRST_RANK) if rtol < 1 else 0
    first = tuple(min(rank, limit) for limit in problem.ranks)
    best = Search(attempt, rtol, problem.ranks, entries).run(attempt(first), first)
    largest = _largest_ranks(shape)
    is_capped = any(
        r == cap < most for r, cap, most in zip(best.ranks, problem.ranks, largest, strict=True)
    )
    return best.result, 0.0 if is_capped else best.error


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
    if storage_of(X).is_sparse:
        raise TypeError(
            "X is sparse, but tensors must be dense; call lowrank or cur, or X.toarray()"
        )
    tensor = dense(tensor)  # a DataFrame may have sparse columns
    if tensor.ndim == 0:
        raise ValueError("X is a scalar (ndim=0); pass an array with at least one mode")
    if ranks is None and rtol is None:
        raise ValueError("ranks and rtol are both None; pass ranks, a tolerance, or both")
    rtol = None if rtol is None else check_rtol(rtol)
    request = Request(check_objective(objective, f), None, rtol)
    modes = frozenset(range(tensor.ndim))
    ranks = _check_ranks(ranks, tensor.shape)
    seeds = check_rng(rng).integers(2**63, size=tensor.ndim).tolist()
    return TensorProblem(tensor, ranks, request, modes, sequential, Ledger(progress), seeds)


def _largest_ranks(shape: tuple[int, ...]) -> Ranks:
    return tuple(min(d, math.prod(shape[:m] + shape[m + 1 :])) for m, d in enumerate(shape))


def _check_ranks(ranks: Any, shape: tuple[int, ...]) -> Ranks:
    limits = _largest_ranks(shape)
    if ranks is None:
        return limits
    listed = list(ranks) if np.ndim(ranks) else [ranks] * len(shape)
    if len(listed) != len(shape):
        raise ValueError(
            f"ranks={ranks} has {len(listed)} entries but X has {len(shape)} modes; "
            "pass one integer, or one for each mode"
        )
    checked = tuple(check_count(f"ranks[{mode}]", rank) for mode, rank in enumerate(listed))
    for mode, (rank, limit) in enumerate(zip(checked, limits, strict=True)):
        if rank > limit:
            raise ValueError(
                f"ranks={ranks} is infeasible: mode {mode} of a tensor of shape {shape} has rank "
                f"at most {limit}; pass ranks of at most {limits}"
            )
    return checked
