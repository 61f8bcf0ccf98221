"""`independent_columns` as a step of a pipeline."""

from typing import Any, Self

import numpy as np
import scipy.sparse

from ..._inputs.arguments import check_flag
from ..._inputs.arrays import as_source
from ..._inputs.readers import storage_of
from ..._inputs.readers.base import Axis
from ...applications.regression import decide_columns
from ._base import Selector


class CollinearityFilter(Selector):
    """Go through the features from left to right, and drop those that the kept ones explain.

    Parameters
    ----------
    rtol, atol, max_vif
        As in `independent_columns`. By default only exact relations count.
    intercept : bool
        Decide as if X began with a column of ones, which most models add. That drops constant
        features, and the last of a full set of dummies.

    Attributes
    ----------
    indices_ : ndarray of int
        The kept features, rising.
    n_features_in_, feature_names_in_
        As in any scikit-learn estimator.
    """

    def __init__(
        self,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        max_vif: float | None = None,
        intercept: bool = True,
    ) -> None:
        self.rtol = rtol
        self.atol = atol
        self.max_vif = max_vif
        self.intercept = intercept

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decide the features of X, which has one sample a row; y is ignored."""
        X, axis = self._read(X)
        names = list(range(X.shape[1]) if axis is None or axis.labels is None else axis.labels)
        if first := int(check_flag("intercept", self.intercept)):
            ones, names = np.ones((X.shape[0], 1), X.dtype), ["intercept", *names]
            is_sparse = storage_of(X).is_sparse
            X = (
                scipy.sparse.hstack([scipy.sparse.csr_array(ones), X], "csr")
                if is_sparse
                else np.hstack([ones, X])
            )
        labelled = Axis(None, len(names), np.fromiter(names, object))  # for the warnings
        kept = decide_columns(as_source(X, "X"), labelled, self.rtol, self.atol, self.max_vif).kept
        self.indices_ = kept[kept >= first] - first
        return self
