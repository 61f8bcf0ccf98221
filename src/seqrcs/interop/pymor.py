"""A replacement for ``pymor.algorithms.ei.qdeim``."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._runtime import Array, Indices, require, warn
from ..applications import deim

require("pymor", "seqrcs.interop.pymor", extra="pymor")

from pymor.algorithms.pod import pod as pymor_pod  # noqa: E402
from pymor.operators.interface import Operator  # noqa: E402
from pymor.operators.numpy import NumpyMatrixOperator  # noqa: E402
from pymor.vectorarrays.interface import VectorArray  # noqa: E402

__all__ = ["qdeim"]


def qdeim(
    U: Any,
    modes: int | None = None,
    pod: bool = True,
    atol: float | None = None,
    rtol: float | None = None,
    product: Any = None,
    pod_options: dict[str, Any] | None = None,
    **options: Any,
) -> tuple[Indices, Any, dict[str, Any]]:
    """Generate the data for ``EmpiricalInterpolatedOperator(..., triangular=False)``.

    Parameters
    ----------
    U : pymor VectorArray
    modes, pod, atol, rtol, pod_options
        As in ``pymor.algorithms.ei.qdeim``.
    product : pymor Operator, optional
        The inner product for the POD, and also for the choice of points and the error constant.
        It needs only `apply`.
    **options
        Passed to `deim`: f, include, exclude, costs, embedding, rng. pyMOR solves a square system,
        so there are as many points as modes.

    Returns
    -------
    interpolation_dofs : ndarray of int
    collateral_basis : VectorArray
    data : dict
        "svals" if a POD was computed, as in pyMOR; also "error_constant" and "certificate".
    """
    if not isinstance(U, VectorArray):
        raise TypeError(f"U is a {type(U).__name__}; pass a pyMOR VectorArray, or call deim")
    if product is not None:
        if not isinstance(product, Operator):
            raise TypeError(f"product is a {type(product).__name__}; pass a pyMOR Operator")
        if not product.source == product.range == U.space:
            raise ValueError(f"product does not act on {U.space}; pass the product of U's space")
    if "weights" in options:
        raise TypeError("qdeim takes no weights; pass the inner product as product")
    basis, data = U, {}
    if pod:
        basis, data["svals"] = pymor_pod(
            U, modes=modes, atol=atol, rtol=rtol, product=product, **(pod_options or {})
        )
    if options.setdefault("n_points", len(basis)) not in (None, len(basis)):
        raise ValueError(
            f"n_points={options['n_points']} differs from the {len(basis)} modes, but pyMOR "
            "takes no oversampled points; leave n_points out"
        )
    options["n_points"] = len(basis)
    try:
        points = deim(basis.to_numpy(), weights=_as_weights(product), **options)
        constant = points.error_constant
    except np.linalg.LinAlgError as error:  # pyMOR's POD also takes a semi-definite product
        if product is None:
            raise
        reason = str(error).removeprefix("weights ").partition(",")[0]
        warn(
            f"product {reason}, so the points are chosen in the Euclidean norm and error_constant "
            "is infinite; pass a positive definite product to get a bound"
        )
        points, constant = deim(basis.to_numpy(), **options), np.inf
    data |= {"error_constant": constant, "certificate": points.certificate}
    return points.indices.copy(), basis, data


def _as_weights(product: Any) -> Any:
    """Return the product's matrix if it has one, and otherwise a way to apply it."""
    if product is None:
        return None
    product = product.assemble()
    if isinstance(product, NumpyMatrixOperator):
        return product.matrix
    space = product.source

    def apply(vectors: Array) -> Array:
        return product.apply(space.from_numpy(vectors.reshape(space.dim, -1))).to_numpy()

    dtype = apply(np.ones(space.dim)).dtype
    return LinearOperator((space.dim, space.dim), apply, matmat=apply, dtype=dtype)
