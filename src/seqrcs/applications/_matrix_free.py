"""Interpolative decomposition of a LinearOperator, checked with Gaussian probes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from ..core._arrays import working_dtype
from ..core._basis import Basis
from ..core._blocks import adjoint, ranges, squared_norms
from ..core._memory import require_memory
from ..core._results import Certificate
from ..core._rules import noise_floor
from ..core._se_qrcs import Outcome, Request
from ..core._sources import rescale
from ..core._types import Array, Indices
from ._range_sketch import RangeSketch

_PROBES = 64
_FAILURE_CHANCE = 1e-10  # that any column exceeds a tolerance which the probes accept


class MatrixFree:
    """A LinearOperator or its transpose, with its products counted and checked."""

    def __init__(self, operator: Any, transposed: bool) -> None:
        self._operator = operator.T if transposed else operator
        self.shape = (int(self._operator.shape[0]), int(self._operator.shape[1]))
        self.dtype = working_dtype(operator.dtype or np.float64, "A")
        self.passes = 0

    def times(self, right: Array) -> Array:
        """Return ``A @ right``."""
        return self._apply(self._operator.matmat, right, self.shape[0])

    def project(self, left: Array) -> Array:
        """Return ``left @ A``."""
        return adjoint(self._apply(self._operator.rmatmat, adjoint(left), self.shape[1]))

    def take(self, indices: Indices) -> Array:
        """Return some columns."""
        d, n = self.shape
        require_memory("the operator's columns", (d, len(indices)), self.dtype, "raise rtol")
        out = np.empty((d, len(indices)), self.dtype, order="F")
        for part in ranges(len(indices), max(2**24 // max(n, 1), 1)):
            out[:, part] = self.times((np.arange(n)[:, None] == indices[part]).astype(self.dtype))
        return out

    def toarray(self) -> Array:
        """Form the matrix from min(d, n) products."""
        d, n = self.shape
        require_memory("the operator as an array", (d, n), self.dtype, "lower k or raise rtol")
        return self.project(np.eye(d, dtype=self.dtype)) if d < n else self.take(np.arange(n))

    def _apply(self, product: Any, operand: Array, rows: int) -> Array:
        if not operand.size:
            return np.zeros((rows, operand.shape[1]), self.dtype)
        self.passes += 1
        try:
            result = np.asarray(product(operand.astype(self.dtype)), dtype=self.dtype)
        except (NotImplementedError, TypeError) as error:
            raise TypeError(
                f"applying the LinearOperator A failed ({error!r}); it needs matvec and rmatvec"
            ) from error
        if not np.isfinite(result).all():
            raise ValueError("the LinearOperator A returned NaN or infinity for a finite input")
        return result


@dataclass(frozen=True, eq=False)
class Probed:
    """Columns of an operator, with their coefficients and estimated error."""

    indices: Indices
    columns: Array
    coefficients: Array
    error: float
    sketch_certificate: Certificate | None


def probe_skeleton(
    A: MatrixFree, request: Request, sketch: RangeSketch, rng: np.random.Generator
) -> Probed | None:
    """Decompose A, or return None if forming it would take no more products."""
    d, n = A.shape
    if min(d, n) <= sketch.first_size(request) + _PROBES:
        return None
    probes = (rng.standard_normal((_PROBES, d)) / math.sqrt(_PROBES)).astype(A.dtype)
    probed = A.project(probes)
    exponent = -math.frexp(np.abs(probed).max())[1]
    probed = rescale(probed, exponent)
    # A probed squared norm is the true one times a chi-squared mean; this is its lowest quantile.
    understatement = scipy.special.gammaincinv(_PROBES / 2, _FAILURE_CHANCE / n) * 2 / _PROBES
    results: list[Probed] = []

    def accept(outcome: Outcome) -> bool:
        columns, rank = A.take(outcome.indices), outcome.basis.rank
        basis = Basis(outcome.basis.indices, rescale(columns[:, :rank], exponent))
        coefficients = rescale(A.project(adjoint(basis.Q)), exponent)
        if rank:
            coefficients = scipy.linalg.solve_triangular(basis.R, coefficients)
        residuals = squared_norms(probed - probes @ basis.columns @ coefficients)
        energy = float(squared_norms(probed).sum())
        error = math.sqrt(residuals.sum() / energy) if energy else 0.0
        results[:] = [Probed(outcome.indices, columns, coefficients, error, outcome.certificate)]
        if rank == request.k or (request.rtol or 0) >= 1:
            return True
        tolerance = max(request.rtol or 0, 4 * noise_floor(d, A.dtype))
        longest2 = squared_norms(basis.columns).max(initial=0)  # at most A's longest
        return bool(residuals.max() <= understatement * tolerance**2 * longest2)

    return None if sketch.choose(A, request, rng, accept) is None else results[0]
