"""What the estimators that keep some features share."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._inputs.arrays import in_memory
from ..._inputs.axes import Kept, kept, part_of, restored
from ..._inputs.labels import in_order, matrix_axis
from ..._inputs.readers import anndata, pandas, tables
from ..._inputs.readers.base import Axis
from ..._runtime import Array, Indices
from ._common import unmasked


class Selector(SelectorMixin, BaseEstimator):
    """Keeps the features at `indices_`, and matches their labels."""

    indices_: Indices
    _features: Kept = None  # absent from earlier pickles

    def _read(self, X: Any) -> tuple[Any, Axis | None]:
        """Check the data of `fit`, and return it with the axis of its features."""
        axis = matrix_axis(X, 1)
        if tables.knows(X):
            in_memory(X := tables.without_index(X), "X", type(self).__name__)  # names a bad column
        X, is_annotated = self._matrix(X), anndata.knows(X)
        X = validate_data(self, unmasked(X), accept_sparse=("csc", "csr"), dtype="numeric")
        if is_annotated and axis is not None:
            self.feature_names_in_ = np.asarray(axis.labels, dtype=object)
        if axis is None and hasattr(self, "feature_names_in_"):
            axis = pandas.axis_with(pandas.as_index(self.feature_names_in_))
        self._features = kept(axis)
        return X, axis and replace(axis, label_name="a feature name of X")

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
            return super().transform(self._matrix(X))

    def inverse_transform(self, X: Any) -> Any:
        """Put the chosen features back in their places, with zeros for the others."""
        axis = restored(self._features)
        chosen = axis and part_of(axis, np.sort(self.indices_))
        return super().inverse_transform(in_order("X", X, 1, chosen))

    def _get_support_mask(self) -> Array:
        check_is_fitted(self, "indices_")
        return np.isin(np.arange(self.n_features_in_), self.indices_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _matrix(self, X: Any) -> Any:
        """Hand an AnnData to scikit-learn as its matrix, which has no names."""
        return in_memory(X, "X", type(self).__name__) if anndata.knows(X) else X
