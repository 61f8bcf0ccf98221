"""The posterior, given readings, under a covariance that is shrunk against sampling noise.

Few snapshots make unrelated cells seem correlated. So each covariance is damped the more, the less
alike its two cells' time series are: adaptive localisation, which needs no geometry. The taper is
a Gaussian kernel of the normalised series, so the product stays positive semidefinite.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._runtime import Array, Indices, require_memory
from ..._runtime.blocks import abs2, adjoint, squared_norms
from ._prior import Prior, in_chunks


@dataclass(frozen=True)
class Shrinkage:
    """How far the sample covariance is distrusted."""

    taper: float  # the share of it that is tapered
    ridge: float  # the multiple of the missed variance that joins the diagonal


def covariances(left: Array, right: Array) -> tuple[Array, Array]:
    """Return the sample covariances of two sets of columns, and what tapering adds to them."""
    sample = adjoint(left) @ right
    lengths = [np.sqrt(squared_norms(columns)) for columns in (left, right)]
    rows, columns = (1 / np.where(length > 0, length, 1) for length in lengths)
    return sample, sample * (np.exp(sample.real * rows[:, None] * columns - 1) - 1)


def whitening(covariance: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factor and its inverse."""
    factor = np.linalg.cholesky(covariance)
    return factor, scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)


def condition(
    prior: Prior, shrinkage: Shrinkage, chosen: Indices, noise: Array
) -> tuple[Array, Array, Array]:
    """Return the Cholesky factor L of the readings' covariance, patterns and posterior variances.

    ``L @ patterns`` is the covariance of the readings with every cell.
    """
    modes, shape = prior.modes, (len(chosen), prior.modes.shape[1])
    require_memory("the sensors' patterns", shape, modes.dtype, "lower n_sensors")
    sensors = modes[:, chosen].astype(np.result_type(modes, np.float64))
    own = shrinkage.ridge * prior.missed + prior.tail

    def with_sensors(columns: Array, cells: Indices) -> Array:
        sample, change = covariances(sensors, columns)
        sample += shrinkage.taper * change
        same = np.nonzero(chosen[:, None] == cells)
        sample[same] += own[chosen[same[0]]]
        return sample

    factor, inverse = whitening(with_sensors(sensors, chosen) + np.diag(noise))
    patterns, variance = np.empty(shape, modes.dtype), np.empty(shape[1])

    def fill(part: slice, chunk: Array) -> None:
        patterns[:, part] = explained = inverse @ with_sensors(
            chunk, np.arange(part.start, part.stop)
        )
        left = squared_norms(chunk) + own[part] - squared_norms(explained)
        variance[part] = np.maximum(left, np.finfo(float).tiny)

    in_chunks(modes, fill)
    return factor, patterns, variance


def most_at_sensors(factor: Array, noise: Array, missed: Array) -> Array:
    """Limit the variance at the sensors: their noise, and what is missed and mistaken for noise."""
    taken_for_noise = noise[:, None] * scipy.linalg.cho_solve((factor, True), np.eye(len(factor)))
    return noise + abs2(taken_for_noise) @ missed
