"""Measure the error on held-out snapshots, and choose the shrinkage that makes it least.

Sensors suit the snapshots that they were chosen on better than any others, so each fold places its
own. Samples of the cells keep the cost independent of the grid.
"""

from dataclasses import replace

import numpy as np

from ..._runtime import Array, Indices, parallel_map
from ..._runtime.blocks import abs2, adjoint, squared_norms
from ._estimator import Shrinkage, covariances, whitening
from ._placement import exchange, grow
from ._prior import SAMPLE, Fold, Prior, sample_cells
from ._sites import Sites

_SHRINKAGES = [Shrinkage(t, r) for t in (0, 1 / 16, 1 / 4, 1 / 2, 1) for r in (1 / 64, 1 / 4, 1, 4)]


class Trials:
    """Each fold's own sensors, to be tested on its held-out snapshots."""

    def __init__(self, prior: Prior, sites: Sites, count: int, candidates: Indices) -> None:
        sampled, allowed = prior.among(candidates), sites.among(candidates)
        layouts = parallel_map(lambda f: _place(sampled.trained_on(f), allowed, count), prior.folds)
        self._layouts = [(f, candidates[i]) for f, i in zip(prior.folds, layouts, strict=True)]
        self._prior, self._noise = prior, sites.noise

    def best(self) -> tuple[Shrinkage, Array]:
        """Return the best shrinkage for all the sensors, and the least squared error after each."""
        errors = self._errors(self._prior.weights, _SHRINKAGES)
        # A reading can always be ignored, so a rise is only the noise of this estimate.
        return _SHRINKAGES[errors[:, -1].argmin()], np.minimum.accumulate(errors.min(axis=0))

    def calibrate(self, variance: Array, shrinkage: Shrinkage, squared_error: float) -> None:
        """Scale the posterior variance, which says where the error lies, to the size measured."""
        weights = self._prior.weights
        is_ignored = weights == 0
        variance[~is_ignored] *= squared_error / (weights @ variance)
        if is_ignored.any():  # that figure says nothing about these cells
            measured = self._errors(is_ignored / is_ignored.sum(), [shrinkage])[0, -1]
            variance[is_ignored] *= measured / variance[is_ignored].mean()

    def _errors(self, weights: Array, shrinkages: list[Shrinkage]) -> Array:
        prior = self._prior
        variance = squared_norms(prior.modes) + prior.missed + prior.tail
        # The error is part in proportion to the variance, and part unrelated to it.
        targets, chances = sample_cells(weights * (variance + weights @ variance), SAMPLE, 5)
        shares = weights[targets] / chances

        def of_fold(layout: tuple[Fold, Indices]) -> Array:
            fold, chosen = layout
            noise = self._noise[chosen]
            return _squared_errors(prior, fold, chosen, noise, targets, shares, shrinkages)

        return np.maximum(np.sum(parallel_map(of_fold, self._layouts), axis=0), 0)


def _place(prior: Prior, sites: Sites, count: int) -> Indices:
    chosen = exchange(prior, sites, grow(prior, sites, count))
    # A sample can run out of room where the whole grid did not.
    return grow(prior, replace(sites, forced=chosen, points=None), count)


def _squared_errors(
    prior: Prior,
    fold: Fold,
    chosen: Indices,
    noise: Array,
    targets: Indices,
    weights: Array,
    shrinkages: list[Shrinkage],
) -> Array:
    """Return a fold's share of the squared error, for each shrinkage and number of sensors."""
    count, cells = len(chosen), np.concatenate([chosen, targets])
    columns, is_same = prior.modes[:, cells], chosen[:, None] == cells
    trained, held_out = fold.training @ columns, fold.held_out @ columns
    sample, change = covariances(trained[:, :count], trained)
    missed, tail = prior.missed[chosen], prior.tail[chosen]

    # Further rows give the expected effect of the noise and the tail, with nothing drawn.
    share, roots = 1 / len(prior.folds), np.sqrt(weights)
    spread = np.sqrt(share * (noise + tail))
    readings = np.vstack([held_out[:, :count], np.diag(spread)])
    seen_tail = is_same[:, count:] * (share * tail / spread)[:, None]
    truth = np.vstack([held_out[:, count:], seen_tail]) * roots
    unseen_tail = weights @ (share * prior.tail[targets] - squared_norms(seen_tail))

    def errors_with(shrinkage: Shrinkage) -> Array:
        own = shrinkage.ridge * missed + tail
        covariance = sample + shrinkage.taper * change + is_same * own[:, None]
        inverse = whitening(covariance[:, :count] + np.diag(noise))[1]
        innovations, patterns = readings @ adjoint(inverse), inverse @ covariance[:, count:] * roots
        return _prefix_errors(truth, innovations, patterns) + unseen_tail

    return np.array([errors_with(shrinkage) for shrinkage in shrinkages])


def _prefix_errors(truth: Array, left: Array, right: Array) -> Array:
    """Return ``|truth - left[:, :j] @ right[:j]|_F**2`` for j = 1, 2, ...

    The terms are added back from the last, as taking them from the total would cancel.
    """
    residual = truth - left @ right
    overlaps = (adjoint(left) @ left * (right @ adjoint(right)).conj()).real
    steps = 2 * np.einsum("ij,ij->i", adjoint(left) @ residual, right.conj()).real
    steps += overlaps.diagonal() + 2 * np.triu(overlaps, 1).sum(axis=1)
    return abs2(residual).sum() + np.append(np.cumsum(steps[:0:-1])[::-1], 0)
