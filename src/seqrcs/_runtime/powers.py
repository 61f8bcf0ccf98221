"""Scaling by powers of two, which is exact. All rescaling into a safe range goes through here."""

import math
from typing import Any

import numpy as np

from .noise import tiny
from .types import Array


def unit_exponent(size: Any) -> Any:
    """Return the power of two that brings a magnitude, or each of several, into [1/2, 1)."""
    return -np.frexp(size)[1] if isinstance(size, np.ndarray) else -math.frexp(size)[1]


def rescale(values: Any, exponent: int) -> Any:
    """Multiply by ``2**exponent``; in two steps, as that power may not be finite."""
    if exponent == 0:
        return values
    two = np.finfo(values.dtype).dtype.type(2)
    half = exponent // 2
    return values * np.ldexp(two, half - 1) * np.ldexp(two, exponent - half - 1)


def near_one(matrix: Array) -> tuple[Array, int]:
    """Return the matrix rescaled so that its largest entry is about 1, and the exponent."""
    exponent = unit_exponent(np.abs(matrix).max(initial=0))
    return rescale(matrix, exponent), exponent


def is_safe_scale(square: float, dtype: Any) -> bool:
    """Tell whether squares of rounding noise, and their reciprocals, are in range at this scale."""
    bound = tiny(dtype) ** 0.3
    return bool(bound < square < bound**-1.5)
