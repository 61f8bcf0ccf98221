"""A scikit-learn feature selector."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._inputs.arguments import check_count
from ..._inputs.arrays import in_memory
from ..._inputs.axes import Kept, kept, part_of, restored
from ..._inputs.labels import in_order, matrix_axis
from ..._inputs.point_arguments import check_constraints
from ..._inputs.readers import anndata, pandas, tables
from ..._runtime import Array
from ...core import select_columns
from ._common import seed_from, unmasked


class ColumnSelector(SelectorMixin, BaseEstimator):
    """Keep the features that best span the others, without looking at the target.

    If the features' units differ, pass ``center=True, scale=True``. That affects only the choice:
    `transform` returns the features as they are.

    Parameters
    ----------
    n_features_to_select : int or float, optional
        The k of `select_columns`, or as a float up to 1 a share of the features. With neither this
        nor `rtol`, half of ``min(X.shape)``.
    rtol, f, objective, center, scale, oversample, include, exclude
        As in `select_columns`. `include` and `exclude` may be feature names.
    random_state : int, RandomState or Generator, optional
        None draws from NumPy's global state, as everywhere in scikit-learn.

    Attributes
    ----------
    indices_ : ndarray of int
        The chosen features in pivot order. `transform` keeps X's own order.
    rank_ : int
    certificate_ : Certificate
    efficiency_ : float or None
    n_features_in_, feature_names_in_
        As in any scikit-learn estimator.
    """

    center = scale = oversample = False  # absent from earlier pickles
    _features: Kept = None  # likewise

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
        self.include = include
        self.exclude = exclude
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose features of X, which has one sample a row; y is ignored."""
        axis = matrix_axis(X, 1)
        if tables.knows(X):
            in_memory(X := tables.without_index(X), "X", "ColumnSelector")  # names a bad column
        X, is_annotated = _matrix(X), anndata.knows(X)
        X = validate_data(self, unmasked(X), accept_sparse=("csc", "csr"), dtype="numeric")
        if is_annotated and axis is not None:
            self.feature_names_in_ = np.asarray(axis.labels, dtype=object)
        k = self._count(*X.shape)
        if axis is None and hasattr(self, "feature_names_in_"):
            axis = pandas.axis_with(pandas.as_index(self.feature_names_in_))
        names = axis and replace(axis, label_name="a feature name of X")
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
            include=include,
            exclude=exclude,
            rng=seed_from(self.random_state),
        )
        self.indices_ = selection.indices.copy()
        self.rank_, self.certificate_ = selection.rank, selection.certificate
        self.efficiency_, self._features = selection.efficiency, kept(axis)
        return self

    def transform(self, X: Any) -> Any:
        """Keep the chosen features of X.

        Its labels are matched with those seen in `fit`. A table's names must be in the same order
        too, as everywhere in scikit-learn.
        """
        if tables.knows(X) and X.shape[1] != getattr(self, "n_features_in_", None):
            X = tables.without_index(X)
        if not anndata.knows(X):
            is_checked = hasattr(self, "feature_names_in_") and hasattr(X, "columns")
            axis = None if is_checked else restored(self._features)
            return super().transform(in_order("X", X, 1, axis))
        names = getattr(self, "feature_names_in_", X.var_names)
        if not np.array_equal(names, X.var_names):
            raise ValueError("X's var_names differ from those seen in fit; pass the same, in order")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            return super().transform(_matrix(X))

    def inverse_transform(self, X: Any) -> Any:
        """Put the chosen features back in their places, with zeros for the others."""
        axis = restored(self._features)
        chosen = axis and part_of(axis, np.sort(self.indices_))
        return super().inverse_transform(in_order("X", X, 1, chosen))

    def _count(self, n_samples: int, n_features: int) -> int | None:
        given, rank = self.n_features_to_select, min(n_samples, n_features)
        if given is None:
            return max(rank // 2, 1) if self.rtol is None else None
        if isinstance(given, float | np.floating) and 0 < given <= 1:
            k = max(int(round(given * n_features, 6)), 1)
        else:
            k = check_count("n_features_to_select", given, 1)
        if k > (n_features if self.oversample else rank):
            raise ValueError(
                f"n_features_to_select={given} asks for {k} features, which exceeds the largest "
                f"possible rank with n_samples={n_samples} and n_features={n_features}; lower it"
                + (", or pass oversample=True" if k <= n_features else "")
            )
        return k

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.indices_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _matrix(X: Any) -> Any:
    """Hand an AnnData to scikit-learn as its matrix, which has no names."""
    return in_memory(X, "X", "ColumnSelector") if anndata.knows(X) else X
