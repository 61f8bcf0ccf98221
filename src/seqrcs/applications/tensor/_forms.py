"""Write a projected tensor in terms of its own fibres, or of one of its subtensors."""

import math

import numpy as np
import scipy.linalg

from ..._runtime import Array, Indices, read_only
from ..._runtime.blocks import abs2
from ..._runtime.powers import rescale, unit_exponent
from ...core._internal import solve_by_qr
from ._projection import Projection, TensorProblem, pivot_rows
from ._tucker import FiberTucker, multi_mode_product

_SAFE_RANGE = 0.7  # of the exponent's range; beyond it, products with the core may overflow


def least_squares_form(problem: TensorProblem, found: Projection) -> FiberTucker:
    """Return the projection itself, with the fibres as factors."""
    core, factors = _in_fibre_coordinates(found)
    stable = (rescale(found.core, -found.exponent), found.bases)
    return _result(found, core, factors, indices=None, error=found.error, stable=stable)


def _in_fibre_coordinates(found: Projection) -> tuple[Array, list[Array]]:
    """Rewrite the core, which refers to orthonormal bases, in terms of the factors."""
    core, shifts = found.core, []
    for mode, subspace in enumerate(found.subspaces):
        R = subspace.basis.R
        shift = unit_exponent(np.abs(R).max(initial=0))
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
    size = exponent - unit_exponent(np.abs(core).max(initial=0))
    if abs(size) < _SAFE_RANGE * np.finfo(core.dtype).maxexp:
        return rescale(core, exponent), factors
    return rescale(core, -found.exponent), list(map(rescale, factors, shifts))


def interpolating_form(problem: TensorProblem, found: Projection) -> FiberTucker:
    """Return the tensor in the same subspaces that equals X on a subtensor."""
    indices = [pivot_rows(Q, problem.rng(mode)) for mode, Q in enumerate(found.bases)]
    core = problem.tensor
    for mode, rows in enumerate(indices):
        core = problem.subtensor(core, mode, np.sort(rows))
    core = problem.evaluated(core).astype(found.core.dtype)
    core = core[np.ix_(*(np.argsort(np.argsort(rows)) for rows in indices))]
    inverses = [
        solve_by_qr(Q[rows], np.eye(len(rows), dtype=Q.dtype))
        for Q, rows in zip(found.bases, indices, strict=True)
    ]
    factors = [Q @ inverse for Q, inverse in zip(found.bases, inverses, strict=True)]
    for factor, rows in zip(factors, indices, strict=True):
        factor[rows] = np.eye(len(rows))
    # The interpolant lies in the same subspaces, so its error is orthogonal to the projection's.
    gap = found.core - multi_mode_product(rescale(core, found.exponent), inverses)
    error = math.sqrt(found.error**2 + abs2(gap).sum(dtype=np.float64) / (found.energy or 1))
    kept = [read_only(rows) for rows in indices]
    return _result(found, core, factors, indices=kept, error=error, stable=(core, factors))


def _result(
    found: Projection,
    core: Array,
    factors: list[Array],
    *,
    indices: list[Indices] | None,
    error: float,
    stable: tuple[Array, list[Array]],
) -> FiberTucker:
    return FiberTucker(
        core=core,
        factors=factors,
        fibers=found.fibers,
        indices=indices,
        error=error,
        certificates=[subspace.certificate for subspace in found.subspaces],
        passes=0,  # known only once all trials are made
        _stable=stable,
    )
