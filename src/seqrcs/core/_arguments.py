"""Checks of scalar and index arguments, each with an error that names the remedy."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from ._types import NO_INDICES, Indices, Seed


def check_count(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name}={value!r} is not an integer; pass an int of at least {minimum}")
    if int(value) < minimum:
        raise ValueError(f"{name}={value} is too small; pass an int of at least {minimum}")
    return int(value)


def check_real(name: str, value: Any) -> float:
    """Return `value` as a float that is not NaN."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}={value!r} is not a real number; pass a float")
    if math.isnan(value):
        raise ValueError(f"{name}={value} is not a number; pass a float")
    return float(value)


def check_f(f: Any) -> float:
    """Return the bound on scores as a float above 1."""
    bound = check_real("f", f)
    if not 1 < bound < math.inf:
        raise ValueError(f"f={f} must be finite and greater than 1; 2 is usual and 1.05 is tight")
    return bound


def check_rtol(rtol: Any) -> float:
    """Return a relative tolerance as a finite, non-negative float."""
    tolerance = check_real("rtol", rtol)
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"rtol={rtol} must be finite and at least 0; pass, say, rtol=1e-6")
    return tolerance


def check_target(k: Any, rtol: Any, shape: tuple[int, int]) -> tuple[int | None, float | None]:
    """Return the rank and the tolerance, of which at least one must be given."""
    if k is None and rtol is None:
        raise ValueError("k and rtol are both None; pass a number of columns, a tolerance, or both")
    if k is not None:
        k = check_count("k", k)
        if k > min(shape):
            raise ValueError(
                f"k={k} exceeds the largest possible rank of a {shape[0]} x {shape[1]} matrix; "
                f"pass k <= {min(shape)}"
            )
    return k, None if rtol is None else check_rtol(rtol)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown; pass {' or '.join(map(repr, choices))}")
    return value


def check_rng(rng: Seed) -> np.random.Generator:
    """Return a generator as Scientific Python's SPEC 7 prescribes."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng={rng!r} cannot seed a generator; pass None, a non-negative int or a "
            "numpy.random.Generator"
        ) from error


def check_indices(
    name: str, value: Any, n: int, labels: Any = None, *, distinct: bool = True, grid: bool = False
) -> Indices:
    """Turn positions, a boolean mask or labels into positions in ``range(n)``.

    With `grid`, a mask may have any shape and is read in C order.
    """
    if value is None or (isinstance(value, tuple) and not value):
        return NO_INDICES
    given = np.atleast_1d(sorted(value) if isinstance(value, set | frozenset) else value)
    if grid and given.dtype.kind == "b":
        given = given.ravel()
    if given.ndim != 1:
        raise ValueError(f"{name} has shape {given.shape}; pass a flat list of indices or a mask")
    if given.size == 0:
        return NO_INDICES
    if given.dtype.kind == "b":
        if len(given) != n:
            raise ValueError(f"{name} is a mask of length {len(given)}; pass one of length {n}")
        return np.flatnonzero(given)
    if given.dtype.kind not in "iu":
        if labels is None:
            raise TypeError(f"{name}={value!r} does not hold integers; pass indices or a mask")
        given = _positions_of_labels(name, given, labels)
    outside = given[(given < 0) | (given >= n)]
    if outside.size:
        raise ValueError(f"{name} holds {outside[0]}; pass indices from 0 to {n - 1}")
    if distinct:
        unique, counts = np.unique(given, return_counts=True)
        if len(unique) < len(given):
            raise ValueError(f"{name} holds {unique[counts > 1][0]} twice; pass each index once")
    return given.astype(np.intp)


def _positions_of_labels(name: str, wanted: Any, labels: Any) -> Indices:
    positions, missing = labels.get_indexer_non_unique(wanted)
    if len(missing):
        raise ValueError(
            f"{name} holds {wanted.tolist()[missing[0]]!r}, which is not a label; "
            "pass labels or integer positions"
        )
    return np.asarray(positions, dtype=np.intp)


def check_constraints(
    include: Any, exclude: Any, k: int | None, n: int, labels: Any = None, k_name: str = "k"
) -> tuple[Indices, Indices]:
    """Return the forced positions in the caller's order, and the excluded ones sorted."""
    forced = check_indices("include", include, n, labels, grid=True)
    excluded = check_indices("exclude", exclude, n, labels, distinct=False, grid=True)
    if len(excluded):
        excluded = np.unique(excluded)
        clash = np.intersect1d(forced, excluded)
        if len(clash):
            raise ValueError(f"include and exclude both hold {clash[0]}; remove it from one")
    if k is not None and len(forced) > k:
        raise ValueError(
            f"include holds {len(forced)} indices but {k_name}={k}; raise {k_name} or include fewer"
        )
    if k is not None and k > n - len(excluded):
        raise ValueError(
            f"exclude leaves {n - len(excluded)} of {n} to choose from but {k_name}={k}; "
            f"lower {k_name} or exclude fewer"
        )
    return forced, excluded
