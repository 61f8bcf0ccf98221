"""Measure the error on held-out snapshots, and choose the shrinkage that makes it least.

Sensors suit the snapshots that they were chosen on better than any others, so each fold places its
own. Samples of the cells keep the cost independent of the grid.
"""

from dataclasses import replace

import numpy as np

from ..._runtime import Array, Indices, parallel_map, tuning
from ..._runtime.blocks import abs2, adjoint, squared_norms
from ..._runtime.noise import eps
from ._estimator import Shrinkage, covariances, whitening
from ._placement import exchange, grow
from ._prior import Fold, Prior, sample_cells
from ._sites import Sites

_TAPERS = (0, 1 / 16, 1 / 4, 1 / 2, 1)  # from the sample covariance to full localisation
_RIDGES = (1 / 64, 1 / 4, 1, 4)  # multiples of the missed variance that cross-validation tries
_SHRINKAGES = [Shrinkage(taper, ridge) for taper in _TAPERS for ridge in _RIDGES]
_NEGLIGIBLE = 0.03  # of the mean weighted variance: the weighted error says little about less
_UNSEEN = 0.1  # if no cell is more unseen than this, one scale calibrates the whole map


class Trials:
    """A prior's best shrinkage, found by testing each fold's own sensors on its held-out snapshots.

    New fields may lie beyond the record or between its snapshots. The `score` is the product of the
    two errors, so that a small gain in one case is never bought with a large factor in the other.
    """

    def __init__(self, prior: Prior, sites: Sites, count: int, candidates: Indices) -> None:
        self.prior, self._noise = prior, sites.noise
        sampled, allowed = prior.among(candidates), sites.among(candidates)

        def layout(fold: Fold) -> tuple[Fold, Indices]:
            return fold, candidates[_place(sampled.trained_on(fold), allowed, count)]

        self._layouts = list(parallel_map(layout, prior.blocks + prior.interleaved))
        kinds = np.split(self._errors(prior.weights, _SHRINKAGES), [len(prior.blocks)])
        later, between = (kind.sum(axis=0) for kind in kinds)
        scores = np.sqrt(later) * np.sqrt(between)
        best = scores.argmin(axis=0)
        self.shrinkage, self.score = _SHRINKAGES[best[-1]], float(scores[best[-1], -1])
        errors = later[best, np.arange(count)]
        # A reading can always be ignored, so the curve need not rise.
        self.squared_errors = np.maximum(np.minimum.accumulate(errors), errors[-1])

    def calibrate(self, variance: Array) -> None:
        """Scale the posterior variance, which says where the error lies, to the size measured."""
        prior = self.prior
        factors = self.squared_errors[-1] / (prior.weights @ variance)
        before = squared_norms(prior.modes) + prior.missed + prior.tail
        shares = prior.weights * before
        is_unseen = 1 / (1 + shares / (_NEGLIGIBLE * shares.mean()))  # smoothly, to leave no edge
        if is_unseen.max() > _UNSEEN:
            # These cells go by a test in which all have an equal say, as they may be too few or too
            # alike, at a pole say, to be measured on their own. The more of the grid they cover,
            # the more their error is a few large patterns that come and go, as in the worst block.
            usual = variance + before * max(np.median(variance / before), eps(np.float64))
            equal = (before > eps(np.float64) ** 2) / usual / len(before)
            if equal.any():
                errors = self._errors(equal, [self.shrinkage])[: len(prior.blocks), 0, -1]
                worst = max(errors / [fold.share for fold in prior.blocks])
                error = errors.sum() + is_unseen.mean() ** 2 * (worst - errors.sum())
                factors = (1 - is_unseen) * factors + is_unseen * error / (equal @ variance)
        variance *= factors

    def _errors(self, weights: Array, shrinkages: list[Shrinkage]) -> Array:
        """Return each fold's share of the squared error, with the blocks first."""
        prior = self.prior
        variance = squared_norms(prior.modes) + prior.missed + prior.tail
        shares = weights * variance
        # The error is part in proportion to the variance, and part unrelated to it.
        targets, chances = sample_cells(
            shares + shares.mean() * np.minimum(weights * len(weights), 1), tuning().sensor_cells, 5
        )
        shares = weights[targets] / chances

        def of_fold(layout: tuple[Fold, Indices]) -> Array:
            fold, chosen = layout
            noise = self._noise[chosen]
            return _squared_errors(prior, fold, chosen, noise, targets, shares, shrinkages)

        return np.maximum(parallel_map(of_fold, self._layouts), 0)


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
    share, roots = fold.share, np.sqrt(weights)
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
