"""Project a tensor onto one subspace in each mode."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core._arrays import is_dask, is_instance
from ..core._basis import householder_qr
from ..core._blocks import adjoint
from ..core._memory import require_memory
from ..core._se_qrcs import Request, choose
from ..core._sources import ColumnSource, DenseSource, Ledger, rescale, unfolding
from ..core._survey import survey
from ..core._types import Array, Indices
from ._tensor_modes import Subspace, fibre_subspace, residual_share, singular_subspace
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


@dataclass(frozen=True, eq=False)
class TensorProblem:
    """A tensor with the checked arguments of its decomposition."""

    tensor: Any
    ranks: tuple[int | None, ...]
    request: Request  # its rtol bounds the relative Frobenius error
    fibre_modes: frozenset[int]
    sequential: bool
    ledger: Ledger
    rng: np.random.Generator

    def unfold(self, tensor: Any, mode: int) -> ColumnSource:
        """Unfold X or a tensor derived from it; only reads of X count as passes."""
        reads_input = tensor is self.tensor or is_dask(tensor)
        return unfolding(tensor, mode, self.ledger if reads_input else Ledger())

    def project(self, rtol: float | None) -> Projection:
        """Choose the subspaces, mode by mode, and compress X onto them."""
        X, order = self.tensor, self.tensor.ndim
        surveyed = survey(self.unfold(X, 0))
        # The modes' errors are orthogonal to each other, so each gets an equal share of the square.
        request = replace(self.request, rtol=None if rtol is None else rtol / math.sqrt(order))
        subspaces, fibers, bases = [], [], []
        stages = [X]  # X, compressed in one more mode each
        part, kept = X, [np.arange(length) for length in X.shape]
        for mode in range(order):
            own = replace(request, k=self.ranks[mode])
            target = self.unfold(stages[-1], mode) if self.sequential and mode else None
            subspace, coordinates = self._subspace(mode, own, part, kept, target)
            Q = householder_qr(subspace.basis.columns, subspace.factor.shape[1])[0]
            subspaces.append(subspace)
            fibers.append(coordinates)
            bases.append(Q)
            if mode == 0:
                stages.append(self._first_stage(surveyed.source, Q, surveyed.exponent))
            else:
                stages.append(mode_product(stages[-1], adjoint(Q), mode))
            if self.sequential and mode < max(self.fibre_modes, default=0):
                kept[mode] = self._slices(Q)
                part = subtensor(part, mode, kept[mode])

        core = self.evaluated(stages[-1])
        error2 = 1 - float(np.linalg.norm(core.astype(np.result_type(core, float)))) ** 2 / (
            surveyed.energy or math.inf
        )
        if error2 < 16 * math.sqrt(np.finfo(core.dtype).eps) or not surveyed.energy:
            error2 = self._summed_error(
                stages, bases, surveyed.exponent
            )  # the difference cancelled
        return Projection(
            subspaces, fibers, bases, core, surveyed.exponent, surveyed.energy, math.sqrt(error2)
        )

    def evaluated(self, tensor: Any) -> Array:
        """Bring a small derived tensor into memory."""
        if is_dask(tensor):
            from ..core._sources.chunked import compute

            return np.asarray(compute(self.ledger, "core", tensor)[0])
        return np.asarray(tensor)

    def _subspace(
        self, mode: int, request: Request, part: Any, kept: list[Indices], target: Any
    ) -> tuple[Subspace, Indices | None]:
        whole = self.unfold(self.tensor, mode)
        if mode not in self.fibre_modes:
            fits = target is not None and (request.k or 0) <= target.shape[1]
            return singular_subspace(target if fits else whole, request.k, request.rtol), None
        subspace = None
        if target is not None:
            subspace = fibre_subspace(self.unfold(part, mode), request, self.rng, target)
        if subspace is None:
            subspace = fibre_subspace(whole, request, self.rng)
            kept = [np.arange(length) for length in self.tensor.shape]
        assert subspace is not None
        assert subspace.columns is not None
        others = kept[:mode] + kept[mode + 1 :]
        coordinates = np.empty((len(subspace.columns), len(others)), np.intp)
        if coordinates.size:
            places = np.unravel_index(subspace.columns, [len(axis) for axis in others])
            coordinates.T[:] = [axis[place] for axis, place in zip(others, places, strict=True)]
        return subspace, coordinates

    def _first_stage(self, scaled: ColumnSource, Q: Array, exponent: int) -> Any:
        if is_dask(self.tensor):
            return mode_product(rescale(self.tensor.astype(Q.dtype), exponent), adjoint(Q), 0)
        return scaled.project(adjoint(Q)).reshape(Q.shape[1], *self.tensor.shape[1:])

    def _slices(self, Q: Array) -> Indices:
        """Return the slices through which later fibres must pass: Q's pivots, twice over."""
        d, rank = Q.shape
        if 2 * rank >= d or rank == 0:
            return np.arange(d)
        first = np.sort(pivot_rows(Q, self.rng))
        second = choose(DenseSource(Q.T), Request(rank, excluded=first, warns=False), self.rng)
        return np.union1d(first, second.indices)

    def _summed_error(self, stages: list[Any], bases: list[Array], exponent: int) -> float:
        total, log_whole = residual_share(self.unfold(stages[0], 0), bases[0])
        for mode in range(1, len(bases)):
            share, log_norm = residual_share(self.unfold(stages[mode], mode), bases[mode])
            total += share * 4 ** (log_norm - exponent - log_whole) if share else 0
        return total


def pivot_rows(Q: Array, rng: np.random.Generator) -> Indices:
    """Return rows of nearly maximal volume of an orthonormal basis."""
    return choose(DenseSource(Q.T), Request(Q.shape[1], f=1.05), rng).indices


def subtensor(tensor: Any, mode: int, rising: Indices) -> Any:
    """Keep some slices of one mode."""
    if len(rising) == tensor.shape[mode]:
        return tensor
    key = (slice(None),) * mode + (rising,)
    if not is_dask(tensor):
        shape = (*tensor.shape[:mode], len(rising), *tensor.shape[mode + 1 :])
        require_memory("the chosen slices", shape, tensor.dtype, "pass a Dask array")
    return tensor.oindex[key] if is_instance(tensor, "zarr", "Array") else tensor[key]
