"""A scikit-learn feature selector."""

import math
import numbers
from typing import Any, Self

import numpy as np

from ..._inputs.arguments import check_count, check_flag
from ..._inputs.arrays import dense, finite_array
from ..._inputs.labels import in_order, matrix_axis
from ..._inputs.point_arguments import check_constraints
from ..._runtime import Array, warn
from ...core import select_columns
from ._base import Selector
from ._common import seed_from, unmasked

_FEW_CLASSES = 10  # more whole values could as well be counts


class ColumnSelector(Selector):
    """Keep the features that best span the others, or that best predict y.

    If the features' units differ, pass ``center=True, scale=True``. That affects only the choice:
    `transform` returns the features as they are.

    Parameters
    ----------
    n_features_to_select : int or float, optional
        The k of `select_columns`, or as a float up to 1 a share of the features. Without this,
        `rtol` or `explained`, half of ``min(X.shape)``.
    rtol, f, objective, center, scale, oversample, explained, include, exclude
        As in `select_columns`. `include` and `exclude` may be feature names.
    supervised : bool
        Make y the `target`; pass ``center=True`` too, for an intercept. Classes become indicator
        columns. A single column holds classes if it is not numeric, or has few whole values: at
        most twice the root of their number, and as floats at most 10. A labelled y is matched
        with X's rows by label.
    random_state : int, RandomState or Generator, optional
        None draws from NumPy's global state, as everywhere in scikit-learn.

    Attributes
    ----------
    indices_ : ndarray of int
        The chosen features in pivot order. `transform` keeps X's own order.
    rank_ : int
    certificate_ : Certificate
    efficiency_, target_error_ : float or None
    n_features_in_, feature_names_in_
        As in any scikit-learn estimator.
    """

    center = scale = oversample = supervised = False  # absent from earlier pickles
    explained: float | None = None  # likewise

    def __init__(
        self,
        n_features_to_select: float | None = None,
        *,
        rtol: float | None = None,
        f: float = 2.0,
        objective: str = "volume",
        center: bool = False,
        scale: bool = False,
        oversample: bool = False,
        explained: float | None = None,
        supervised: bool = False,
        include: Any = (),
        exclude: Any = (),
        random_state: Any = None,
    ) -> None:
        self.n_features_to_select = n_features_to_select
        self.rtol = rtol
        self.f = f
        self.objective = objective
        self.center = center
        self.scale = scale
        self.oversample = oversample
        self.explained = explained
        self.supervised = supervised
        self.include = include
        self.exclude = exclude
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose features of X, which has one sample a row. Only `supervised` uses y."""
        samples = matrix_axis(X, 0)
        X, names = self._read(X)
        is_supervised = check_flag("supervised", self.supervised)
        target = _as_target(in_order("y", y, 0, samples), X.shape[0]) if is_supervised else None
        k = self._count(*X.shape)
        include, exclude = check_constraints(
            self.include, self.exclude, k, X.shape[1], names, "n_features_to_select"
        )
        selection = select_columns(
            X,
            k,
            rtol=self.rtol,
            f=self.f,
            objective=self.objective,
            center=self.center,
            scale=self.scale,
            oversample=self.oversample,
            target=target,
            explained=self.explained,
            include=include,
            exclude=exclude,
            rng=seed_from(self.random_state),
        )
        self.indices_ = selection.indices.copy()
        self.rank_, self.certificate_ = selection.rank, selection.certificate
        self.efficiency_, self.target_error_ = selection.efficiency, selection.target_error
        return self

    def _count(self, n_samples: int, n_features: int) -> int | None:
        given, rank = self.n_features_to_select, min(n_samples, n_features)
        if given is None:
            return max(rank // 2, 1) if self.rtol is None and self.explained is None else None
        if isinstance(given, float | np.floating) and 0 < given <= 1:
            k = max(int(round(given * n_features, 6)), 1)
        else:
            k = check_count("n_features_to_select", given, 1)
        if self.explained is not None and k > rank:
            return None
        if k > (n_features if self.oversample else rank):
            raise ValueError(
                f"n_features_to_select={given} asks for {k} features, which exceeds the largest "
                f"possible rank with n_samples={n_samples} and n_features={n_features}; lower it"
                + (", or pass oversample=True" if k <= n_features else "")
            )
        return k

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = self.supervised is True
        return tags


def _as_target(y: Any, n_samples: int) -> Array:
    """Return responses as they are, and classes as indicators."""
    if y is None:
        raise ValueError("supervised=True requires y to be passed, but the target y is None")
    is_category = str(getattr(y, "dtype", "")).lower().startswith(("categor", "enum"))
    values = np.asarray(dense(unmasked(y, "y")))
    if values.ndim not in (1, 2) or len(values) != n_samples:
        raise ValueError(
            f"y has shape {values.shape}; pass one row for each of {n_samples} samples"
        )
    if values.size != n_samples:
        return finite_array(values, "y")
    values = values.ravel()
    if values.dtype == object and all(isinstance(item, numbers.Number) for item in values):
        values = np.array(values.tolist())
    if values.dtype.kind in "OSUT":
        if missing := [i for i, item in enumerate(values.tolist()) if _is_gap(item)]:
            raise ValueError(f"y has no class at row {missing[0]}; drop or fill such rows first")
        values = values.astype(str)
    else:
        responses = finite_array(values, "y")
        if not (is_category or _holds_classes(values)):
            return responses
    classes, codes = np.unique(values, return_inverse=True)
    return np.equal.outer(codes, np.arange(len(classes)))


def _holds_classes(values: Array) -> bool:
    """Tell whether finite numbers are few and whole, and warn where they could be counts."""
    is_integer = values.dtype.kind in "biu"
    if not is_integer and (values.dtype.kind == "c" or (values % 1).any()):
        return False
    count = len(np.unique(values))
    if count > min(2 * math.sqrt(len(values)), math.inf if is_integer else _FEW_CLASSES):
        return False
    if count > _FEW_CLASSES:
        warn(
            f"y is read as {count} classes; pass floats if it is a response, or strings or "
            "categories if that is right",
            UserWarning,
        )
    return True


def _is_gap(item: Any) -> bool:
    """Recognise None, NaN and pandas' NA, which is not even unequal to itself."""
    return item is None or (item == item) is not True
