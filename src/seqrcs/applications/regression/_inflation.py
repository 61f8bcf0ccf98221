"""Variance inflation factors, from the coefficients that the elimination finds anyway.

A column's factor is its squared spread about the mean, over its squared distance from the constant
and the other columns. A new column with the coefficients x and the residual r adds ``|x_i / r|**2``
to the reciprocal of column i's squared distance. So factors only rise, and a refusal is final.
"""

from typing import Any

import numpy as np

from ..._runtime import Array
from ..._runtime.blocks import abs2, residual_norms
from ..._runtime.noise import noise_floor


class Inflation:
    """The factors of the kept columns, in a matrix of unit columns whose first is constant."""

    def __init__(self, matrix: Array, dtype: np.dtype[Any]) -> None:
        spreads2 = residual_norms(matrix[:, :1].copy(), matrix, np.arange(matrix.shape[1]))
        self._spreads2 = np.where(spreads2 > noise_floor(1, dtype) ** 2, spreads2, 0)
        self._kept, self._factors = np.empty((2, 0))  # their squared spreads, and their factors

    @np.errstate(all="ignore")
    def peaks(self, run: slice, coefficients: Array, residuals: Array) -> Array:
        """Return the largest factor if each of some columns were kept. A constant gives 0."""
        own, squares = self._spreads2[run], residuals**2
        lifted = self._factors[:, None] + self._kept[:, None] * abs2(coefficients) / squares
        peaks = np.where(
            squares > 0, np.maximum(lifted.max(axis=0, initial=0), own / squares), np.inf
        )
        return np.where(own > 0, peaks, 0)

    def keep(self, column: int, coefficients: Array, residual: float) -> None:
        """Take in a column, given its coefficients on the kept ones."""
        self._kept = np.append(self._kept, self._spreads2[column])
        terms = self._kept * np.append(abs2(coefficients), 1) / residual**2
        self._factors = np.append(self._factors, 0) + terms
