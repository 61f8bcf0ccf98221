"""The snapshots as a Gaussian prior, with the variance that their modes miss in new fields."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ..._inputs.sources import DenseSource
from ..._runtime import Array, Block, Indices, tuning
from ..._runtime.blocks import adjoint, chunk_width, ranges, squared_norms
from ..._runtime.noise import eps
from ._record import Record, compress
from ._units import Units

_FOLDS = 5  # blocks of time that cross-validation holds out in turn
_INTERLEAVED_FOLDS = 2  # scattered sets that it holds out as well
_JITTER = 16  # in eps for each term: keeps the sensors' covariance positive definite
_FAR_LESS = 1 / 16  # a fall in the missed variance that is worth other placements


@dataclass(frozen=True, eq=False)
class Fold:
    """Maps from the modes to factors of two covariances, both about the training mean."""

    training: Array
    held_out: Array  # scaled so that the folds' squares add up to a mean over time
    share: float  # of the snapshots that folds of its kind hold out


@dataclass(frozen=True, eq=False)
class Prior:
    """The covariance ``modes^H modes + diag(missed + tail)``. Each vector has an entry a cell."""

    modes: Array
    energies: Array  # modes @ diag(weights) @ modes^H is diag(energies)
    weights: Array  # they sum to 1
    missed: Array  # the variance of held-out snapshots outside the span of the others
    tail: Array  # the variance that compression or rounding loses
    beyond: float  # the weighted mean of missed + tail
    persistence: float  # the correlation of each snapshot with the next
    blocks: tuple[Fold, ...]  # these test on fields beyond the record
    interleaved: tuple[Fold, ...]  # and these on fields between its snapshots

    def among(self, kept: Indices) -> "Prior":
        """Keep some cells as places for sensors. The error stays that of the whole grid."""
        vectors = {name: getattr(self, name)[kept] for name in ("weights", "missed", "tail")}
        return replace(self, modes=self.modes[:, kept], **vectors)

    def trained_on(self, fold: Fold) -> "Prior":
        """Keep the modes of a fold's training snapshots."""
        energies, rotation = _principal_axes(fold.training * self.energies @ adjoint(fold.training))
        return replace(self, modes=rotation @ fold.training @ self.modes, energies=energies)


def in_chunks(modes: Array, function: Callable[[slice, Array], Any]) -> Any:
    """Call `function` on a few columns at a time, in double precision, and sum any results."""
    dtype = np.result_type(modes, np.float64)

    def of_block(start: int, block: Block) -> Any:
        results = (
            function(slice(start + part.start, start + part.stop), block[:, part].astype(dtype))
            for part in ranges(block.shape[1], chunk_width(len(block)))
        )
        return sum(result for result in results if result is not None)

    return sum(DenseSource(modes).collect("modes", of_block))


def fit_priors(record: Record, units: Units, count: int, rng: np.random.Generator) -> list[Prior]:
    """Build the prior for fields beyond the record, and for up to `count` sensors.

    If the modes miss far less between the snapshots, as in a transient or a sorted sweep, a prior
    with that missed variance comes last, after one that is half way.
    """
    weights = units.weights
    times, modes, tail = compress(
        record, units.of_cells, max(tuning().sensor_modes, 2 * count), rng
    )
    gram = weighted = in_chunks(modes, lambda _, chunk: chunk @ adjoint(chunk))
    if np.ptp(weights):
        weighted = in_chunks(modes, lambda part, chunk: (chunk * weights[part]) @ adjoint(chunk))
    energies, rotation = _principal_axes(weighted if np.ptp(weights) else gram * weights[0])
    squares, axes = _principal_axes(rotation @ gram @ adjoint(rotation))
    times, factor = times @ adjoint(rotation), adjoint(axes) * np.sqrt(squares)

    series = times @ factor
    persistence = np.vdot(series[1:], series[:-1]).real / (np.vdot(series, series).real or 1)
    folds = _blocks(times, _memory(series)), _interleaved(times)
    # With as many modes as cells nothing would be missed, however poorly they were estimated.
    most = modes.shape[1] // 2
    misses = [_triangle(np.vstack([_miss(fold, factor, most) for fold in kind])) for kind in folds]
    later, between = (squared_norms(miss) @ energies + weights @ tail for miss in misses)
    is_dense = between < _FAR_LESS * later and later > eps(np.float64) * energies.sum()
    missed = np.empty((1 + is_dense, len(tail)))
    floor = _JITTER * (len(modes) + count) * eps(np.float64)

    def rotate(part: slice, chunk: Array) -> None:
        modes[:, part] = chunk = rotation @ chunk
        missed[:, part] = [squared_norms(miss @ chunk) for miss in misses[: len(missed)]]
        tail[part] += floor * (squared_norms(chunk) + eps(np.float64) ** 2)

    in_chunks(modes, rotate)
    levels = [missed[0]]
    if is_dense:
        least = missed.min(axis=0)
        levels += [np.sqrt(missed[0] * (least + tail)), least]
    return [
        Prior(
            modes,
            energies,
            weights,
            level,
            tail,
            float(weights @ (level + tail)),
            persistence,
            *folds,
        )
        for level in levels
    ]


def _principal_axes(gram: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a Gram matrix, and its eigenvectors as the rows of a rotation."""
    values, vectors = scipy.linalg.eigh(gram)
    return np.maximum(values, 0), adjoint(vectors)


def _triangle(rows: Array) -> Any:
    """Return no more rows than columns, with the same Gram matrix."""
    return np.linalg.qr(rows, mode="r")


def _memory(series: Array) -> int:
    """Count the lags over which snapshots stay correlated, up to half the length of a fold."""
    longest = math.ceil(len(series) / _FOLDS / 2) if len(series) >= _FOLDS else 0
    lags = range(longest)
    return next((i for i in lags if np.vdot(series[i + 1 :], series[: -i - 1]).real <= 0), longest)


def _blocks(times: Array, gap: int) -> tuple[Fold, ...]:
    """Hold out each block of time. Its neighbours would give it away, so they are left out too."""
    steps = np.arange(len(times))
    return tuple(
        _fold(times[(steps < block[0] - gap) | (steps > block[-1] + gap)], times[block], len(times))
        for block in np.array_split(steps, min(_FOLDS, len(times)))
    )


def _interleaved(times: Array) -> tuple[Fold, ...]:
    """Hold out scattered sets of snapshots, with a spacing that no cycle can match."""
    order = np.argsort(np.arange(1, len(times) + 1) * (math.sqrt(5) - 1) / 2 % 1)
    sets = np.array_split(order, min(_FOLDS, len(times)))[:_INTERLEAVED_FOLDS]
    sets = [np.clip(held, 1, max(len(times) - 2, 1)) for held in sets]  # an end is not in between
    total = sum(map(len, sets))
    return tuple(_fold(np.delete(times, held, axis=0), times[held], total) for held in sets)


def _fold(training: Array, held_out: Array, total: int) -> Fold:
    mean = training.mean(axis=0)
    spread = (training - mean) / math.sqrt(max(len(training) - 1, 1))
    errors = (held_out - mean) / math.sqrt(total)
    return Fold(_triangle(spread), _triangle(errors), len(held_out) / total)


def _miss(fold: Fold, factor: Array, most: int) -> Array:
    """Return the map from the modes to the held-out snapshots' residuals on the training span."""
    U, sigma, Vh = np.linalg.svd(fold.training @ factor, full_matrices=False)
    # The factor comes from a Gram matrix, which holds only half the digits.
    is_resolved = sigma > sigma[0] * math.sqrt(len(factor) * eps(np.float64))
    kept = slice(min(int(is_resolved.sum()), most))
    coefficients = (fold.held_out @ factor @ adjoint(Vh[kept]) / sigma[kept]) @ adjoint(U[:, kept])
    return fold.held_out - coefficients @ fold.training


def sample_cells(importance: Array, size: int, radicand: int) -> tuple[Indices, Array]:
    """Draw cells by priority sampling, and return them with their chances of being drawn.

    Multiples of an irrational square root replace random numbers, as they spread more evenly.
    """
    cells = np.flatnonzero(importance)
    if len(cells) <= size:
        return cells, np.ones(len(cells))
    priorities = importance[cells] / (1 - np.arange(1, len(cells) + 1) * math.sqrt(radicand) % 1)
    order = np.argpartition(-priorities, size)
    drawn = cells[np.sort(order[:size])]
    return drawn, np.minimum(importance[drawn] / priorities[order[size]], 1)
