"""Choose the sensors that most lower the posterior variance: greedily, and then by exchange."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from ..._inputs.sources import DenseSource
from ..._runtime import NO_INDICES, Array, Block, Indices, tuning
from ..._runtime.blocks import abs2, adjoint, chunk_width, ranges, squared_norms
from ...core._internal import grow_greedily
from ._estimator import whitening
from ._prior import Prior, in_chunks, sample_cells
from ._sites import Sites

_WORTH_MOVING = 0.01  # the share of the remaining variance that an exchange must remove


class Gains:
    """How far a further sensor would lower the weighted posterior variance, for its price."""

    def __init__(self, prior: Prior, sites: Sites, chosen: Indices, columns: Array) -> None:
        self._prior, self._sites, self._chosen = prior, sites, chosen
        unexplained = prior.missed[chosen] + prior.tail[chosen] + sites.noise[chosen]
        U, sigma, _ = np.linalg.svd(columns / np.sqrt(unexplained), full_matrices=False)
        self._known = U * (sigma / np.hypot(1, sigma))  # the posterior is I - known known^H

    def __call__(self, block: Block, indices: Indices) -> Array:
        gains = np.empty(len(indices))
        for part in ranges(len(indices), chunk_width(len(block))):
            columns = block[:, part].astype(self._known.dtype, copy=False)
            gains[part] = self._of(columns, indices[part])
        return gains

    def _of(self, columns: Array, cells: Indices) -> Array:
        prior, sites = self._prior, self._sites
        remaining = np.empty_like(columns)  # in the same order, for the sums below to be quick
        np.matmul(self._known, adjoint(self._known) @ columns, out=remaining)
        np.subtract(columns, remaining, out=remaining)
        shared = np.maximum(np.einsum("ij,ij->j", columns.conj(), remaining).real, 0)
        own = prior.missed[cells] + prior.tail[cells]
        squares = abs2(remaining) if np.iscomplexobj(remaining) else np.square(remaining, remaining)
        fall = prior.energies @ squares
        fall = fall + prior.weights[cells] * own * (2 * shared + own)
        gains = fall / (shared + own + sites.noise[cells]) / sites.prices[cells]
        if sites.points is not None:
            distances = cdist(sites.points[self._chosen], sites.points[cells], "sqeuclidean")
            gains[distances.min(axis=0, initial=math.inf) < 1] = -np.inf
        return gains


def grow(prior: Prior, sites: Sites, count: int) -> Indices:
    """Return the forced cells and then the best, up to `count` if there is room."""
    source, gains_after = DenseSource(prior.modes), partial(Gains, prior, sites)
    return grow_greedily(source, sites.forced, count, sites.excluded, gains_after)


def candidates_for(prior: Prior, sites: Sites, count: int) -> Indices:
    """Return the forced cells and a sample of the allowed ones, which favours the promising."""
    gains, promise = Gains(prior, sites, NO_INDICES, prior.modes[:, :0]), np.empty(len(prior.tail))

    def rate(part: slice, chunk: Array) -> None:
        promise[part] = np.sqrt(gains(chunk, np.arange(part.start, part.stop)))

    in_chunks(prior.modes, rate)
    promise += np.finfo(float).tiny
    promise[sites.excluded] = 0
    return np.union1d(
        sample_cells(promise, max(tuning().sensor_cells, 2 * count), 2)[0], sites.forced
    )


def exchange(prior: Prior, sites: Sites, chosen: Indices) -> Indices:
    """Move sensors that the later ones have left badly placed, and rank them all afresh.

    A first sensor is judged by the direction of its modes, however weak they are. That is costly
    once there are enough sensors to resolve every mode, and noise is what remains.
    """
    moved, cells = chosen.copy(), np.arange(len(prior.tail))
    for _ in range(tuning().sensor_sweeps):
        before, (losses, remaining) = moved.copy(), _losses(prior, sites, moved)
        losses[: len(sites.forced)] = 0
        for position in np.flatnonzero(losses > _WORTH_MOVING * remaining):
            cell, others = moved[position], np.delete(moved, position)
            gains = Gains(prior, sites, others, prior.modes[:, others])(prior.modes, cells)
            gains[others] = -np.inf
            if gains.max() > gains[cell] + _WORTH_MOVING * remaining / sites.prices[cell]:
                moved[position] = gains.argmax()
        if np.array_equal(moved, before):
            break
    if np.array_equal(moved, chosen):
        return chosen
    kept = np.sort(moved)
    return kept[grow(prior.among(kept), replace(sites.among(kept), points=None), len(kept))]


def _losses(prior: Prior, sites: Sites, chosen: Indices) -> tuple[Array, float]:
    """Return what the modes would lose with each sensor, and the variance that remains with all."""
    columns = prior.modes[:, chosen].astype(np.result_type(prior.modes, np.float64))
    unexplained = prior.missed[chosen] + prior.tail[chosen] + sites.noise[chosen]
    inverse = whitening(adjoint(columns) @ columns + np.diag(unexplained))[1]
    known = columns @ adjoint(inverse)
    losses = prior.energies @ abs2(known @ inverse) / squared_norms(inverse)
    return losses, prior.energies @ np.maximum(1 - squared_norms(known.T), 0) + prior.beyond


def place(prior: Prior, sites: Sites, count: int, candidates: Indices) -> Indices:
    """Return `count` cells in order of usefulness. Raise if there is no room for them."""
    chosen = grow(prior, sites, count)
    if len(chosen) < count:
        raise ValueError(
            f"n_sensors={count} is too many: after {len(chosen)} sensors, each in the most useful "
            "place left, every allowed cell is within min_distance of one; lower n_sensors or "
            "min_distance, or pass a tighter layout as include"
        )
    kept = np.union1d(candidates, chosen)
    return kept[exchange(prior.among(kept), sites.among(kept), kept.searchsorted(chosen))]
