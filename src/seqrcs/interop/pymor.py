"""A replacement for ``pymor.algorithms.ei.qdeim``."""

from typing import Any

from .._runtime import Indices, require
from ..applications import deim

require("pymor", "seqrcs.interop.pymor", extra="pymor")

from pymor.algorithms.pod import pod as pymor_pod  # noqa: E402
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
    modes, pod, atol, rtol, product, pod_options
        As in ``pymor.algorithms.ei.qdeim``.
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
    points = deim(basis.to_numpy(), **(options | {"n_points": len(basis)}))
    data |= {"error_constant": points.error_constant, "certificate": points.certificate}
    return points.indices.copy(), basis, data
