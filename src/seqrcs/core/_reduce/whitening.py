"""The singular vectors of a wide matrix, and the map that makes its rows orthonormal."""

import numpy as np
import scipy.linalg

from ..._runtime import Array
from ..._runtime.blocks import adjoint, real_dtype
from ..._runtime.noise import singular_value_floor
from .householder import leaf_rows


def whitening_of(root: Array) -> Array:
    """Return the rank x d matrix T for which T X has orthonormal rows, given X's `RowFactor.root`.

    The rows are equilibrated first, as scaling a row does not change the row space.
    """
    peaks = np.abs(root).max(axis=1, initial=0)
    peaks[peaks < np.finfo(peaks.dtype).tiny] = np.inf
    balanced = root / peaks[:, None]
    if not balanced.any():
        return np.empty((0, len(balanced)), balanced.dtype)
    U, sigma, rank = singular_pairs(balanced)
    return adjoint(U[:, :rank]) / sigma[:rank, None] / peaks


def singular_pairs(root: Array) -> tuple[Array, Array, int]:
    """Return a root's left singular vectors and values, and how many exceed the noise."""
    if not root.size:
        return root[:, :0], np.zeros(0, real_dtype(root.dtype)), 0
    wide = root.astype(np.result_type(root, np.float64), copy=False)
    U, sigma, _ = scipy.linalg.svd(wide, full_matrices=False, check_finite=False)
    floor = singular_value_floor(len(sigma), max(len(root), leaf_rows(len(sigma))), root.dtype)
    rank = int(np.count_nonzero(sigma > floor * sigma[0]))
    return U.astype(root.dtype, copy=False), sigma.astype(real_dtype(root.dtype)), rank
