"""The proper orthogonal decomposition of snapshots, in a given norm."""

from typing import Any

import numpy as np

from ..._inputs.arrays import is_lazy
from ..._inputs.sources import DenseSource
from ..._runtime import Array
from ..._runtime.blocks import adjoint, real_dtype
from ..._runtime.powers import rescale
from ...core._internal import singular_pairs
from ._norm import Norm
from ._rows import Rows


def pod(rows: Rows, norm: Norm, rank: int | None, energy: float | None) -> tuple[Any, Array]:
    """Return orthonormal modes, which are NaN at the missing points, and all singular values."""
    if not rows.weighted.root.any():
        raise ValueError("snapshots is all zero, so it has rank 0; pass snapshots of a field")
    V, sigma, available = singular_pairs(rows.weighted.root)
    if norm.coupling is not None:
        V, sigma = _coupled(rows, norm, V[:, :available], sigma)
    if energy is not None:
        tails = np.cumsum(sigma[::-1].astype(float) ** 2)[::-1]
        needed = max(int(np.count_nonzero(tails > (1 - energy) * tails[0])), 1)
        rank = min(needed, available, rank or needed)
    elif rank is not None and rank > available:
        raise ValueError(f"rank={rank} exceeds the snapshots' numerical rank {available}; lower it")
    keep = slice(rank or available)
    modes = rows.plain.project(adjoint(V[:, keep]) / sigma[keep, None]).T
    if not is_lazy(modes):  # dividing by a small singular value magnified its mode's rounding
        modes = _orthonormalised(modes, norm)
    if norm.unit != 1 or len(rows.missing):
        factors = np.full((len(modes), 1), 1 / norm.unit, real_dtype(modes.dtype))
        factors[rows.missing] = np.nan
        modes = modes * factors
    return modes, rescale(sigma, -rows.weighted.exponent) * norm.unit


def _coupled(rows: Rows, norm: Norm, V: Array, sigma: Array) -> tuple[Array, Array]:
    """Turn the singular pairs under M's diagonal into those under M. The rest are noise in both."""
    leading, noise = np.split(sigma, [V.shape[1]])
    L = norm.gram_root(rows.plain, adjoint(V) / leading[:, None])
    P, values, _ = np.linalg.svd(leading[:, None] * L)
    dtype = np.result_type(V, np.complex64) if np.iscomplexobj(P) else V.dtype
    values = np.concatenate([values, np.minimum(noise, values[-1])])
    return (V @ P).astype(dtype), values.astype(sigma.dtype)


def _orthonormalised(modes: Array, norm: Norm) -> Array:
    if norm.roots is None and norm.coupling is None:
        return np.linalg.qr(modes)[0]
    L = norm.gram_root(DenseSource(modes.T), np.eye(modes.shape[1]))
    return modes @ np.linalg.inv(L).T.astype(modes.dtype)
