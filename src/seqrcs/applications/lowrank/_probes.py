"""Fit columns of a LinearOperator, and measure their residuals with Gaussian probes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.special

from ..._inputs.readers.operators import MatrixFree
from ..._runtime import Array, Indices
from ..._runtime.blocks import abs2, adjoint, multiply, ranges, squared_norms
from ..._runtime.powers import rescale, unit_exponent
from ...core._internal import Basis, Certificate, independent_positions

PROBES = 64  # in the first test of a selection; fewer would widen the bounds
_BATCH_ENTRIES = 2**22  # of the probes that are held at a time
_FAILURE_CHANCE = 1e-10  # that any column exceeds any of the bounds found in one call


@dataclass(frozen=True, eq=False)
class Probed:
    """Columns of an operator. All figures are on the scale of `basis`."""

    indices: Indices  # the basis, and any padding
    columns: Array  # as the operator gave them
    basis: Basis
    coordinates: Array  # Q^H A
    residuals: Array  # squared, as estimated
    bounds: Array  # on the squared residuals
    n_probes: int
    certificate: Certificate | None = None  # on the range sketch

    @property
    def longest(self) -> float:
        """A lower bound on the largest column norm."""
        return math.sqrt(squared_norms(self.coordinates).max())

    @property
    def captured(self) -> float:
        """The squared norm of ``Q^H A``."""
        return float(squared_norms(self.coordinates).sum(dtype=np.float64))

    @property
    def error(self) -> float:
        """The estimated relative Frobenius error."""
        lost = float(self.residuals.sum())
        return math.sqrt(lost / (lost + self.captured)) if lost else 0.0

    def coefficients(self) -> Array:
        """Return ``C^+ A``."""
        if not self.basis.rank:
            return self.coordinates
        return scipy.linalg.solve_triangular(self.basis.R, self.coordinates)

    def largest_score(self) -> float:
        """Estimate the largest factor by which a swap would raise the volume."""
        squares = abs2(self.coefficients()) + np.outer(self.basis.omega2, self.residuals)
        return math.sqrt(squares.max(initial=0))

    def optimistic(self) -> Array:
        """Return squared residuals that the true ones are all likely to exceed."""
        half = self.n_probes / 2
        return self.residuals * half / scipy.special.gammainccinv(half, 1 / len(self.residuals))

    def part(self, positions: Indices) -> "Probed":
        """Keep some columns. What that adds to the residuals is known exactly."""
        basis = self.basis.part(positions)
        rotation = multiply(adjoint(basis.Q), self.basis.Q)
        coordinates = rotation @ self.coordinates
        added = squared_norms(self.coordinates - adjoint(rotation) @ coordinates)
        return Probed(
            indices=basis.indices,
            columns=self.columns[:, positions],
            basis=basis,
            coordinates=coordinates,
            residuals=self.residuals + added,
            bounds=self.bounds + added,
            n_probes=self.n_probes,
        )


class Prober:
    """Draws fresh probes for each selection, so that none has had a say in what it tests."""

    def __init__(self, A: MatrixFree) -> None:
        self._A = A
        self._exponent: int | None = None
        self._tests = 0

    def fit(
        self, indices: Indices, rank: int, rng: np.random.Generator, count: int = PROBES
    ) -> Probed:
        """Project A onto the independent ones among the first `rank` of these columns."""
        columns = self._A.take(indices)
        scaled = self._scaled(columns[:, :rank])
        # The operator's own rounding errors may have passed for further directions in the sketch.
        longest = math.sqrt(squared_norms(scaled).max(initial=0))
        kept = independent_positions(scaled, longest, magnified=False)
        basis = Basis.of(indices[kept], scaled[:, kept])
        order = np.concatenate([kept, np.delete(np.arange(len(indices)), kept)])
        indices, columns = indices[order], columns[:, order]
        coordinates = self._scaled(self._A.project(adjoint(basis.Q)))
        unknown = np.zeros(self._A.shape[1])
        return self.with_more_probes(
            Probed(indices, columns, basis, coordinates, unknown, unknown, 0), count, rng
        )

    def with_more_probes(self, found: Probed, count: int, rng: np.random.Generator) -> Probed:
        """Apply `count` more probes."""
        (d, n), sums = self._A.shape, found.residuals * found.n_probes
        for part in ranges(count, max(PROBES, _BATCH_ENTRIES // max(d, n))):
            probes = rng.standard_normal((part.stop - part.start, d)).astype(self._A.dtype)
            explained = multiply(probes, found.basis.Q) @ found.coordinates
            sums += squared_norms(self._scaled(self._A.project(probes)) - explained)
        # Each sum is the squared residual times a chi-squared variable. The chances that the
        # tests are given add up to the whole, however many there are.
        self._tests += 1
        total, chance = found.n_probes + count, _FAILURE_CHANCE / (self._tests * (self._tests + 1))
        lowest = 2 * scipy.special.gammaincinv(total / 2, chance / n)
        return replace(found, residuals=sums / total, bounds=sums / lowest, n_probes=total)

    def _scaled(self, values: Array) -> Array:
        """Rescale by the power of two that brings the first nonzero values to about 1."""
        if self._exponent is None and values.any():
            self._exponent = unit_exponent(np.abs(values).max())
        return rescale(values, self._exponent or 0)
