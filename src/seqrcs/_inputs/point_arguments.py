"""Checks of arguments that name rows or columns, or give each a number."""

import numbers
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from .._runtime import NO_INDICES, Array, Indices, warn
from .arrays import dense, finite_array, read_with_mask
from .labels import alignment, chosen_on, matrix_axis
from .lookup import positions_at, positions_of
from .readers import array_like, held_values, tables
from .readers.base import Axis
from .sources import ColumnSource


def check_indices(
    name: str,
    value: Any,
    n: int,
    axis: Axis | None = None,
    *,
    distinct: bool = True,
    grid: bool = False,
) -> Indices:
    """Turn positions, a boolean mask, or labels or points on `axis` into positions in ``range(n)``.

    With `grid`, a mask without labels may have any shape and is read in C order. With `distinct`,
    the indices are a choice: each must exist, once.
    """
    if value is None or (isinstance(value, tuple) and not value):
        return NO_INDICES
    if isinstance(value, Mapping):
        value = positions_at(name, value, axis)
    if isinstance(value, Set):
        value = _in_order(value)
    labels = None if axis is None else axis.labels
    if isinstance(value, tuple) and _is_one_label(value, labels):
        value = [value]
    given = _as_array(name, value, has_labels=labels is not None)
    if given.dtype.kind == "b":
        given = _aligned_mask(name, value, given, axis, distinct)
        given = given.ravel() if grid else given
    if given.ndim != 1:
        raise ValueError(f"{name} has shape {given.shape}; pass a flat list of indices or a mask")
    if given.size == 0:
        return NO_INDICES
    if given.dtype.kind == "b":
        if len(given) != n:
            raise ValueError(f"{name} is a mask of length {len(given)}; pass one of length {n}")
        return np.flatnonzero(given)
    if axis is not None and labels is not None:
        given = positions_of(name, value, given, axis)
    elif given.dtype.kind not in "iu":
        raise TypeError(
            f"{name}={value!r} does not hold integers, and the data has no labels; "
            "pass indices or a mask"
        )
    if not distinct and grid and looks_like_mask(given, n):
        warn(
            f"{name} has a 0 or 1 for each of the {n} positions, but integers are read as indices; "
            f"pass {name}.astype(bool) if it is a mask",
            UserWarning,
        )
    outside = given[(given < 0) | (given >= n)]
    if outside.size:
        raise ValueError(f"{name} holds {outside[0]}; pass indices from 0 to {n - 1}")
    if distinct:
        unique, counts = np.unique(given, return_counts=True)
        if len(unique) < len(given):
            remedy = "a mask as booleans" if looks_like_mask(given, n) else "each index once"
            raise ValueError(f"{name} holds {unique[counts > 1][0]} twice; pass {remedy}")
    return given.astype(np.intp)


def check_selection(name: str, selection: Any, A: Any, source: ColumnSource) -> Indices:
    """Like `check_indices` for the columns of A, but also take a result that chose some."""
    axis, (d, n) = matrix_axis(A, 1), source.shape
    chosen = check_indices(name, chosen_on(selection, axis, n), n, axis)
    # Only the entries tell a square matrix from its transpose.
    is_in_doubt = getattr(selection, "by", "") == "rows" and selection.shape == (d, n) == (n, d)
    if is_in_doubt and not np.array_equal(source.take(chosen).T, rows := dense(selection.skeleton)):
        advice = "pass A transposed, or the result's .indices"
        if np.array_equal(source.transposed().take(chosen).T, rows):
            raise ValueError(f"{name} holds rows of A, but columns are measured; {advice}")
        warn(
            f"{name} holds rows, which are taken as columns of A; if that is wrong, {advice}",
            UserWarning,
        )
    return chosen


def looks_like_mask(numbers: Array, n: int) -> bool:
    """Tell whether there is a 0 or 1 for each of n positions, which as indices would repeat."""
    return numbers.shape == (n,) and n > 2 and bool(np.isin(numbers, (0, 1)).all())


def _in_order(items: Set[Any]) -> list[Any]:
    try:
        return sorted(items)
    except TypeError:  # labels of several types
        return sorted(items, key=repr)


def _is_one_label(items: tuple[Any, ...], labels: Any) -> bool:
    """Tell a label of a MultiIndex from a tuple of positions, or of such labels."""
    return (
        getattr(labels, "nlevels", 1) > 1
        and not all(isinstance(item, numbers.Integral | np.bool_) for item in items)
        and not any(isinstance(item, tuple) for item in items)
    )


def _as_array(name: str, value: Any, has_labels: bool) -> Array:
    """Convert as NumPy does, but keep tuples whole and numbers beside strings as they are."""
    if isinstance(value, list | tuple) and has_labels:
        kinds = set(map(type, value))
        is_mixed = len(kinds) > 1 and any(issubclass(kind, str) for kind in kinds)
        if is_mixed or any(issubclass(kind, tuple) for kind in kinds):
            return np.fromiter(value, object, len(value))
    if tables.has_nulls(value):
        raise ValueError(f"{name} has missing entries; fill them with True or False, or drop them")
    is_foreign = hasattr(value, "__len__") and not isinstance(value, Sequence)
    given = np.atleast_1d(array_like.read(value, name) if is_foreign else value)
    if given.dtype == object and any(isinstance(item, bool | np.bool_) for item in given.flat):
        if not all(isinstance(item, bool | np.bool_) for item in given.flat):
            raise ValueError(f"{name} is a mask with missing entries; fill them with True or False")
        return given.astype(bool)
    return np.asarray(given)


def _aligned_mask(name: str, value: Any, mask: Array, axis: Axis | None, whole: bool) -> Array:
    order = alignment(name, value, axis)
    if order is None:
        return mask
    if whole and np.delete(mask, order).any():
        raise ValueError(f"{name} is True at labels that the data lacks; set it to False there")
    return mask.ravel()[order]


def check_amounts(
    name: str, value: Any, n: int, axis: Axis | None = None, excluded: Indices = NO_INDICES
) -> Array:
    """Return one non-negative number for each of n points, matched by label or else in C order.

    An excluded point may have NaN or a masked entry, which counts as 0.
    """
    order = alignment(name, value, axis)
    if order is not None:  # first, as points that the data lacks may have NaN
        value = array_like.read(dense(held_values(value, name)), name).ravel()[order]
    values = finite_array(_filled(name, value, n, excluded), name).ravel()
    if name == "weights":
        values = without_rounded_signs(values)
    if len(values) != n or values.dtype.kind == "c" or (values < 0).any():
        raise ValueError(
            f"{name} has {len(values)} entries, the least {values.real.min(initial=0)}; pass one "
            f"non-negative number for each of the {n} points"
        )
    return values


def without_rounded_signs(weights: Array) -> Array:
    """Drop a minus sign that is only rounding, as that of cos(90 degrees) in single precision."""
    if weights.dtype.kind != "f":
        return weights
    largest = weights.max(initial=0, where=np.isfinite(weights))
    return np.where(weights >= -1e-6 * largest, np.abs(weights), weights)


def _filled(name: str, value: Any, n: int, excluded: Indices) -> Any:
    """Put zeros for what is missing at the excluded points, in a copy."""
    if not len(excluded):
        return value
    given = read_with_mask(value, name)
    if given.size != n or given.dtype.kind not in "iuf":
        return value
    given = np.ma.array(given, copy=True, order="C")
    given.flat[excluded[np.ma.filled(np.isnan(given), True).flat[excluded]]] = 0
    return given


def check_constraints(
    include: Any, exclude: Any, k: int | None, n: int, axis: Axis | None = None, k_name: str = "k"
) -> tuple[Indices, Indices]:
    """Return the forced positions in the caller's order, and the excluded ones sorted."""
    forced = check_indices("include", include, n, axis, grid=True)
    excluded = check_indices("exclude", exclude, n, axis, distinct=False, grid=True)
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
