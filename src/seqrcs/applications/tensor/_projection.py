"""Project a tensor onto one subspace in each mode."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._inputs.arrays import is_lazy, unfolding
from ..._inputs.readers import storage_of
from ..._inputs.sources import ColumnSource, DenseSource, Ledger
from ..._runtime import Array, Indices, read_only, require_memory
from ..._runtime.blocks import abs2, adjoint
from ..._runtime.noise import cancellation_limit, eps, reprojection_limit
from ..._runtime.powers import rescale
from ...core._internal import (
    Objective,
    Request,
    Survey,
    Volume,
    choose,
    householder_qr,
    residual_share,
    survey,
)
from .._accuracy.leading import energy_outside_corners, nested_order
from .._accuracy.objective import MAXVOL_F
from .._accuracy.tolerance import Ranks
from ._modes import Subspace, fibre_subspace, singular_subspace
from ._tucker import mode_product


@dataclass(frozen=True, eq=False)
class Projection:
    """X ~ core x_n bases[n], where the core has been multiplied by ``2**exponent``."""

    subspaces: list[Subspace]
    fibers: list[Indices | None]
    bases: list[Array]  # orthonormal, as wide as the factors
    core: Array
    exponent: int
    energy: float  # the squared norm of X, on the core's scale
    error: float

    def leading_errors(self, objective: Objective) -> Array:
        """Return the exact error of keeping the best i + 1, j + 1, ... of the factors' columns."""
        core = self.core
        for mode, subspace in enumerate(self.subspaces):
            if subspace.columns is not None:  # singular vectors are in order already
                V = nested_order(subspace.basis.R, unfolding(core, mode, Ledger()), objective)[1]
                core = mode_product(core, adjoint(V), mode)
        return np.sqrt(self.error**2 + energy_outside_corners(core) / self.energy)


@dataclass(frozen=True, eq=False)
class TensorProblem:
    """A tensor with the checked arguments of its decomposition."""

    tensor: Any
    ranks: Ranks  # with a tolerance, the largest allowed
    request: Request  # its rtol bounds the relative Frobenius error
    fibre_modes: frozenset[int]
    sequential: bool
    ledger: Ledger
    seeds: list[int]  # one a mode, so that no mode's choice shifts another's random numbers
    _chosen: dict[tuple[int, int | None, bool], Subspace] = field(default_factory=dict)

    @cached_property
    def surveyed(self) -> Survey:
        """The norm and the scale of X."""
        return survey(self.unfold(self.tensor, 0))

    def rng(self, mode: int) -> np.random.Generator:
        """Return a mode's generator, at its start."""
        return np.random.default_rng(self.seeds[mode])

    def unfold(self, tensor: Any, mode: int) -> ColumnSource:
        """Unfold X or a tensor derived from it; only reads of X count as passes."""
        reads_input = tensor is self.tensor or is_lazy(tensor)
        return unfolding(tensor, mode, self.ledger if reads_input else Ledger())

    def project(self, ranks: Ranks, request: Request) -> Projection:
        """Choose the subspaces, mode by mode, and compress X onto them."""
        X, surveyed = self.tensor, self.surveyed
        subspaces, fibers, bases = [], [], []
        stages = [X]  # X, compressed in one more mode each
        part, kept = X, [np.arange(length) for length in X.shape]
        for mode, rank in enumerate(ranks):
            own = replace(request, k=rank)
            target = self.unfold(stages[-1], mode) if self.sequential and mode else None
            subspace, coordinates = self._subspace(mode, own, part, kept, target)
            Q, width = subspace.basis.Q, subspace.factor.shape[1]
            if Q.shape[1] < width:
                Q = np.hstack([Q, householder_qr(Q, width)[0][:, Q.shape[1] :]])
            subspaces.append(subspace)
            fibers.append(read_only(coordinates))
            bases.append(Q)
            stages.append(self._compressed(stages[-1], adjoint(Q), mode))
            if self.sequential and mode < max(self.fibre_modes, default=0):
                kept[mode] = self._slices(Q, self.rng(mode))
                part = self.subtensor(part, mode, kept[mode])

        core = self.evaluated(stages[-1])
        error2 = 1 - float(abs2(core).sum(dtype=np.float64)) / (surveyed.energy or math.inf)
        if error2 < cancellation_limit(core.dtype) or not surveyed.energy:
            error2 = self._summed_error(stages, bases, surveyed.exponent)
        if error2 < reprojection_limit(core.dtype) and eps(core.dtype) > eps(np.float64):
            stages = self._precise_stages(bases)
            core = self.evaluated(stages[-1])
            error2 = self._summed_error(stages, bases, surveyed.exponent)
        return Projection(
            subspaces, fibers, bases, core, surveyed.exponent, surveyed.energy, math.sqrt(error2)
        )

    def evaluated(self, tensor: Any) -> Array:
        """Bring a small derived tensor into memory."""
        return storage_of(tensor).load(tensor, self.ledger, "core")

    def subtensor(self, tensor: Any, mode: int, rising: Indices) -> Any:
        """Keep some slices of one mode of X, or of a tensor derived from it."""
        if len(rising) == tensor.shape[mode]:
            return tensor
        if not is_lazy(tensor):
            shape = (*tensor.shape[:mode], len(rising), *tensor.shape[mode + 1 :])
            require_memory("the chosen slices", shape, tensor.dtype, "pass a Dask array")
        return storage_of(tensor).slices(tensor, mode, rising, self.ledger)

    def _subspace(
        self, mode: int, request: Request, part: Any, kept: list[Indices], target: Any
    ) -> tuple[Subspace, Indices | None]:
        subspace = None
        if target is not None and mode in self.fibre_modes:
            subspace = fibre_subspace(self.unfold(part, mode), request, self.rng(mode), target)
        elif target is not None and (request.k or 0) <= target.shape[1]:
            subspace = singular_subspace(target, request)
        if subspace is None:
            subspace = self._of_whole(mode, request)
            kept = [np.arange(length) for length in self.tensor.shape]
        if subspace.columns is None:
            return subspace, None
        others = kept[:mode] + kept[mode + 1 :]
        coordinates = np.empty((len(subspace.columns), len(others)), np.intp)
        if coordinates.size:
            places = np.unravel_index(subspace.columns, [len(axis) for axis in others])
            coordinates.T[:] = [axis[place] for axis, place in zip(others, places, strict=True)]
        return subspace, coordinates

    def _of_whole(self, mode: int, request: Request) -> Subspace:
        """Choose on X itself, once for each rank."""
        key = (mode, request.k, request.objective.seeks_error)
        if key not in self._chosen:
            whole = self.unfold(self.tensor, mode)
            if mode in self.fibre_modes:
                subspace = fibre_subspace(whole, request, self.rng(mode))
            else:
                subspace = singular_subspace(whole, request)
            assert subspace is not None
            self._chosen[key] = subspace
        return self._chosen[key]

    def _compressed(self, stage: Any, left: Array, mode: int) -> Any:
        """Multiply one mode by `left`; the first also brings X to the scale of its survey."""
        if is_lazy(stage):  # Dask adds up the chunks' products, in double precision here
            if mode == 0:
                stage = rescale(stage.astype(left.dtype), self.surveyed.exponent)
            wide = left.astype(np.result_type(left, np.float64))
            return mode_product(stage, wide, mode).astype(left.dtype)
        source = self.unfold(stage, mode) if mode else self.surveyed.source
        others = stage.shape[:mode] + stage.shape[mode + 1 :]
        return np.moveaxis(source.project(left).reshape(len(left), *others), 0, mode)

    def _precise_stages(self, bases: list[Array]) -> list[Any]:
        """Project in double precision, where what sums lose in single would add to the error."""
        stages = [self.tensor]
        for mode, Q in enumerate(bases):
            left = np.linalg.pinv(Q.astype(np.result_type(Q, np.float64)))
            stages.append(self._compressed(stages[-1], left, mode).astype(Q.dtype))
        return stages

    def _slices(self, Q: Array, rng: np.random.Generator) -> Indices:
        """Return the slices through which later fibres must pass: Q's pivots, twice over."""
        d, rank = Q.shape
        if 2 * rank >= d or rank == 0:
            return np.arange(d)
        first = np.sort(pivot_rows(Q, rng))
        second = choose(DenseSource(Q.T), Request(Volume(), rank, excluded=first), rng)
        return np.union1d(first, second.indices)

    def _summed_error(self, stages: list[Any], bases: list[Array], exponent: int) -> float:
        total, log_whole = residual_share(self.unfold(stages[0], 0), bases[0])
        for mode in range(1, len(bases)):
            share, log_norm = residual_share(self.unfold(stages[mode], mode), bases[mode])
            total += share * 4 ** (log_norm - exponent - log_whole) if share else 0
        return total


def pivot_rows(Q: Array, rng: np.random.Generator) -> Indices:
    """Return rows of nearly maximal volume of an orthonormal basis."""
    return choose(DenseSource(Q.T), Request(Volume(MAXVOL_F), Q.shape[1]), rng).indices
