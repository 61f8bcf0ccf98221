"""What `hoid` and `tensor_cur` return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._runtime import Array, Indices, require_memory
from ..._runtime.noise import SUM_ERROR, eps
from ...core._internal import Certificate

_HARMLESS = 0.01  # of the error: cancellation below this leaves the fibres as tensorly's factors
_TERM_ROUNDING = 0.7  # in eps, of each term of the product of core and factors


def mode_product(tensor: Any, matrix: Array, mode: int) -> Any:
    """Multiply every fibre of one mode by `matrix`."""
    return np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)


def multi_mode_product(tensor: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each mode by its matrix."""
    for mode, matrix in enumerate(matrices):
        tensor = mode_product(tensor, matrix, mode)
    return tensor


@dataclass(frozen=True, eq=False)
class FiberTucker:
    """A Tucker decomposition ``X ~ core x_0 factors[0] x_1 factors[1] ...`` built from X's fibres.

    Attributes
    ----------
    core : ndarray
        For `hoid` the least-squares core, for `tensor_cur` the subtensor ``X[np.ix_(*indices)]``.
    factors : list of ndarray
        For `hoid` the chosen fibres as columns, or singular vectors in the other modes. Only if
        the core would otherwise leave the floating-point range are they scaled by powers of two.
        For `tensor_cur` the matrices that interpolate the fibres' span from `indices`.
    fibers : list of (rank, ndim - 1) ndarray of int
        Row i of ``fibers[mode]`` holds the coordinates of fibre i in the other modes, in their
        order. None for a mode that has singular vectors.
    indices : list of ndarray of int, or None for `hoid`
    error : float
        The relative Frobenius error.
    certificates : list of Certificate
        Of each mode's fibres among those they were chosen from; None for singular vectors.
    passes : int
        How many times the input was read.
    """

    core: Array
    factors: list[Array]
    fibers: list[Indices | None]
    indices: list[Indices] | None
    error: float
    certificates: list[Certificate | None]
    passes: int
    _stable: tuple[Array, list[Array]]  # the same tensor, with well-conditioned factors

    def __repr__(self) -> str:
        return f"FiberTucker(shape={self.shape}, ranks={self.ranks}, error={self.error:.4g})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that is approximated."""
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self.core.shape

    def toarray(self) -> Array:
        """Form the approximation, accurately however ill-conditioned the fibres are."""
        require_memory("the tensor", self.shape, self.core.dtype, "slice the factors instead")
        return multi_mode_product(*self._stable)

    def to_tucker(self) -> Any:
        """Return a tensorly ``TuckerTensor`` in the active backend.

        It holds `core` and `factors`, unless the fibres are so nearly dependent that multiplying
        them out would add visibly to the error. It then holds orthonormal bases of the fibres
        and the matching core.
        """
        if len(self.factors) < 2:
            raise ValueError(
                "this result has one mode, and a TuckerTensor needs two; use core and factors, "
                "or decompose X[:, None]"
            )
        import tensorly
        from tensorly.tucker_tensor import TuckerTensor

        core, factors = (
            self._stable if self._loss() > _HARMLESS * self.error else (self.core, self.factors)
        )
        return TuckerTensor((tensorly.tensor(core), [tensorly.tensor(f) for f in factors]))

    def _loss(self) -> float:
        """Estimate the relative error that multiplying `core` and `factors` out would add.

        The terms' rounding errors add up like a random walk. Ordinary rounding counts as 0.
        """
        if self.indices is not None:  # interpolating factors are well-conditioned
            return 0.0
        terms, whole = np.abs(self.core).astype(float), self._stable[0]
        for mode, factor in enumerate(self.factors):
            lengths = np.hypot.reduce(np.abs(factor).astype(float), axis=0, initial=0)
            terms = mode_product(terms, np.diag(lengths), mode)
        sizes = [np.hypot.reduce(np.abs(x).ravel(), initial=0, dtype=float) for x in (terms, whole)]
        magnification = float(sizes[0] / (sizes[1] or 1))
        return (
            _TERM_ROUNDING * eps(whole.dtype) * magnification if magnification > SUM_ERROR else 0.0
        )
