"""scikit-learn's Nystroem map, on landmarks from pivoted Cholesky."""

import math
import threading
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._inputs.arguments import check_choice, check_count, check_real, check_rng
from ..._inputs.arrays import dense
from ..._inputs.axes import Kept, kept, restored
from ..._inputs.labels import in_order, matrix_axis
from ..._runtime import NO_INDICES, Array, Indices, warn
from ..._runtime.blocks import ranges
from ..._runtime.noise import eps
from ...applications import pivoted_cholesky
from ...applications.cholesky._entries import NotAGramMatrix
from ._common import seed_from, unmasked

_LEAST = {"gamma": 0, "coef0": -np.inf, "degree": 1}
_UNIT_DIAGONAL = "rbf", "laplacian", "chi2"


class Nystroem(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Approximate a kernel's feature map, with landmarks that are chosen and not drawn at random.

    It replaces ``sklearn.kernel_approximation.Nystroem``. `fit` takes one to three times as long as
    `transform` does on the same samples, and as much memory.

    There are always `n_components` features, or one for each sample if there are fewer. Beyond the
    kernel's numerical rank the landmarks are random. If the kernel is visibly not positive
    semidefinite, as "sigmoid" often is, all are random, and `fit` warns.

    Parameters
    ----------
    kernel, gamma, coef0, degree, kernel_params, n_components, random_state
        As in scikit-learn. With ``kernel="precomputed"``, X has a column for each training sample.
    n_jobs : int, optional
        As in scikit-learn for `transform`. `fit` uses the library's threads, but calls a kernel of
        your own from one at a time unless `n_jobs` asks for more.
    objective : {"error", "volume"}
        As in `pivoted_cholesky`.

    Attributes
    ----------
    components_, component_indices_, normalization_, n_features_in_, feature_names_in_
        As in scikit-learn.
    """

    def __init__(
        self,
        kernel: Any = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        random_state: Any = None,
        n_jobs: int | None = None,
        objective: str = "error",
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.coef0 = coef0
        self.degree = degree
        self.kernel_params = kernel_params
        self.n_components = n_components
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.objective = objective

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose landmarks among the rows of X; y is ignored."""
        self._parameters()
        count, axis = check_count("n_components", self.n_components, 1), matrix_axis(X, 1)
        X = validate_data(self, unmasked(X), accept_sparse="csr", dtype=[np.float64, np.float32])
        n, rng = X.shape[0], check_rng(seed_from(self.random_state))
        if self.kernel == "precomputed" and X.shape != (n, n):
            raise ValueError(f"X has shape {X.shape}, but a precomputed kernel must be square")
        if count > n:
            warn(f"n_components > n_samples, so there are only {n} components", UserWarning)
        chosen = self._landmarks(X, count := min(count, n), rng)
        if len(chosen) < count:
            others = rng.choice(np.delete(np.arange(n), chosen), count - len(chosen), replace=False)
            chosen = np.append(chosen, others)
        self.component_indices_, self.components_ = np.array(chosen), X[chosen]
        self.normalization_ = _inverse_root(self._with_landmarks(self.components_.copy()))
        self._n_features_out = count
        self._features: Kept = kept(axis)
        return self

    def transform(self, X: Any) -> Array:
        """Return features whose inner products approximate the kernel."""
        check_is_fitted(self)
        if not (hasattr(self, "feature_names_in_") and hasattr(X, "columns")):
            X = in_order("X", X, 1, restored(self._features))
        X = validate_data(self, unmasked(X), accept_sparse="csr", reset=False)
        return self._with_landmarks(X) @ self.normalization_.T

    def _landmarks(self, X: Any, count: int, rng: np.random.Generator) -> Indices:
        is_serial = callable(self.kernel) and self.n_jobs in (None, 1)
        turn = threading.Lock() if is_serial else nullcontext()

        def block(rows: Any, columns: Any) -> Array:
            if self.kernel == "precomputed":
                return np.asarray(dense(X[np.ix_(rows, columns)]))
            with turn:
                return self._between(X[rows], X[columns])

        if self.kernel in _UNIT_DIAGONAL:
            diagonal = np.ones(X.shape[0])
        else:  # a kernel of the caller's costs a call for each pair
            parts = ranges(X.shape[0], 4 if callable(self.kernel) else 128)
            points = [np.arange(part.start, part.stop) for part in parts]
            diagonal = np.concatenate([block(own, own).diagonal().copy() for own in points])
        options: dict[str, Any] = {"diagonal": diagonal, "objective": self.objective, "rng": rng}
        try:
            return pivoted_cholesky(block, count, rtol=0, certify=False, **options).indices
        except NotAGramMatrix as error:
            warn(
                f"the landmarks are random, as in scikit-learn, since {str(error).split(';')[0]}",
                UserWarning,
            )
            return NO_INDICES

    def _with_landmarks(self, X: Any) -> Array:
        if self.kernel == "precomputed":
            return np.asarray(dense(X[:, self.component_indices_]))
        return self._between(X, self.components_, self.n_jobs)

    def _between(self, X: Any, Y: Any, n_jobs: int | None = None) -> Array:
        options = self._parameters() | {"filter_params": True, "n_jobs": n_jobs}
        return np.asarray(pairwise_kernels(X, Y, self.kernel, **options))

    def _parameters(self) -> dict[str, Any]:
        """Check the kernel, and return its keywords."""
        given = {key: value for key in _LEAST if (value := getattr(self, key)) is not None}
        for key, value in given.items():
            if not _LEAST[key] <= check_real(key, value) < np.inf:
                raise ValueError(f"{key}={value} must be finite and at least {_LEAST[key]}")
        if not callable(self.kernel):
            check_choice("kernel", self.kernel, [*KERNEL_PARAMS, "precomputed"])
        if given and (callable(self.kernel) or self.kernel == "precomputed"):
            raise ValueError(
                "Don't pass gamma, coef0 or degree with a callable or precomputed kernel; "
                "a callable takes its keywords from kernel_params"
            )
        return dict(self.kernel_params or {}) | given

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _inverse_root(block: Array) -> Array:
    """Return the pseudoinverse's root. As in scikit-learn, a negative eigenvalue keeps its sign."""
    wide, noise = np.asarray_chkfinite(block, float), 4 * eps(block.dtype)
    # Each entry is rounded at the scale of its own two points, so noise shows at a unit diagonal.
    units = np.sqrt(np.where(wide.diagonal() > 0, wide.diagonal(), 1))
    values, vectors = np.linalg.eigh(wide / units / units[:, None])
    if is_indefinite := values[0] < -math.sqrt(noise) * values[-1]:
        values, vectors = np.linalg.eigh(wide)
    is_signal = (np.abs(values) if is_indefinite else values) > noise * np.abs(values).max()
    values, vectors = values[is_signal], vectors[:, is_signal]
    weights = np.sign(values) / np.sqrt(np.abs(values))
    if not is_indefinite and len(values) and (units != 1).any():
        vectors, weights, _ = np.linalg.svd(vectors * weights / units[:, None], False)
    return ((vectors * weights) @ vectors.T).astype(block.dtype)
