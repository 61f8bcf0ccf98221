"""What `lu_prrp` and `lu_gepp` return."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, LinAlgWarning
from scipy.sparse.linalg import LinearOperator, onenormest

from ..._inputs.arguments import check_trans
from ..._inputs.arrays import finite_array
from ..._inputs.axes import Kept
from ..._inputs.operands import Operator
from ..._runtime import Array, Indices, Matrix, read_only, warn
from ..._runtime.blas import solve_triangular_in_place
from ..._runtime.blocks import ranges
from . import _figures as figures
from ._growth import ACCURATE


@dataclass(frozen=True, eq=False)
class LU(Operator):
    """A factorisation ``A[perm] = L @ U`` of an m x n matrix.

    The factors share one array. `L`, `U` and the stability figures are computed on first use.
    As a `LinearOperator` it stands for A, not for its inverse.

    Attributes
    ----------
    perm : (m,) ndarray of int
    b : int
        The panel width. Halving has two panels: the first b columns, and the rest.
    method : {"panels", "halving", "gepp", "unknown"}
        How the factors were made. It is "unknown" if they were stored before that was recorded.
    """

    perm: Indices
    b: int
    _packed: Array
    _largest_entry: float  # of A
    _norm1: float  # of A
    method: str = "unknown"
    _growth_error: float | None = None  # `Growth.error`; None if it was never measured
    _matrix: Any = None  # a copy of A, if solves need refining
    _axes: tuple[Kept, Kept] = (None, None)

    def __post_init__(self) -> None:
        read_only(self.perm)

    def __repr__(self) -> str:
        return f"LU(shape={self._packed.shape}, dtype={self._packed.dtype}, b={self.b})"

    def __getitem__(self, key: Any) -> NoReturn:
        raise TypeError(
            "an LU does not unpack; read its L, U and perm, which have A[perm] = L @ U, or call "
            "to_scipy() for the (lu, piv) that scipy.linalg.lu_solve takes"
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self._packed.shape[0], self._packed.shape[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the factors."""
        return self._packed.dtype

    @cached_property
    def L(self) -> Array:
        """The unit lower triangular factor, m x min(m, n)."""
        return figures.lower_rows(self._packed, slice(0, len(self._packed)))

    @cached_property
    def U(self) -> Array:
        """The upper triangular factor, min(m, n) x n."""
        return figures.upper_columns(self._packed, slice(0, self._packed.shape[1]))

    @cached_property
    def growth_factor(self) -> float:
        """The largest entry of A and of the trailing matrix after each panel, over max|A|."""
        peak = figures.largest_trailing_entry(self._packed, self._panels())
        return max(self._over_largest(peak), 1.0)

    @cached_property
    def pivot_growth(self) -> float:
        """LAPACK's measure, max|U| / max|A|."""
        return self._over_largest(self._over_upper(figures.largest))

    @cached_property
    def max_multiplier(self) -> float:
        """The largest block multiplier, an entry of some panel's ``A21 @ inv(A11)``."""
        return figures.largest_multiplier(self._packed, self._panels())

    @cached_property
    def norm_u1(self) -> float:
        """The 1-norm of U."""
        return self._over_upper(figures.norm1)

    @cached_property
    def norm_uinv1(self) -> float:
        """The 1-norm of the inverse of U's leading square, computed and not estimated."""
        if not self._packed.diagonal().all():
            return math.inf
        return figures.largest(figures.inverse_column_sums(self._packed))

    def backward_error(self, A: Matrix) -> float:
        """Return ``|A[perm] - L @ U|_F / |A|_F`` for the matrix that was factored."""
        matrix = finite_array(self._aligned("A", self._aligned("A", A, 0), 1, side=1), "A")
        if matrix.shape != self._packed.shape:
            raise ValueError(f"A has shape {matrix.shape}; pass the {self._packed.shape} matrix")
        return figures.relative_error(self._packed, self.perm, matrix, self._largest_entry or 1)

    def solve(self, B: ArrayLike, trans: str | int = "N") -> Array:
        """Solve ``A @ X = B``, or the same with A's transpose or adjoint.

        Parameters
        ----------
        B : (n,) or (n, r) array_like
            Labelled rows are matched with those of A, or of its transpose.
        trans : {"N", "T", "H"}
            SciPy's 0, 1 and 2 mean the same, and "C" means "H".

        Raises
        ------
        LinAlgError
            If U has a zero on its diagonal.

        Warns
        -----
        scipy.linalg.LinAlgWarning
            If growth has spoiled the factors, or the estimated condition number exceeds 1 / eps.
        """
        n = self._order("solve")
        trans = check_trans(trans)
        rhs = self._right_hand_side(B, int(trans != "N"))
        zeros = np.flatnonzero(self._packed.diagonal() == 0)
        if len(zeros):
            raise LinAlgError(f"A is singular: U[{zeros[0]}, {zeros[0]}] is exactly zero")
        eps, error = float(np.finfo(self._packed.dtype).eps), self._error_from_growth()
        if error > (ACCURATE if self._matrix is None else eps**-0.5):  # refining squares the error
            warn(
                f"growth has spoiled the factors (backward error about {error * eps:.1e}), so the "
                "solution is inaccurate; factor with lu_prrp and its default panel",
                LinAlgWarning,
            )
        elif n and not self._condition * eps < 1:
            warn(
                f"the factors are numerically singular (condition estimate {self._condition:.1e}); "
                "the solution may have no correct digits",
                LinAlgWarning,
            )
        X = self._substitute(rhs, trans)
        return X if self._matrix is None else self._refine(X, rhs, trans)

    def slogdet(self) -> tuple[Any, float]:
        """Return the determinant's sign and the logarithm of its magnitude, as NumPy does."""
        self._order("slogdet")
        pivots = self._packed.diagonal()
        if not pivots.all():
            return pivots.dtype.type(0), -math.inf
        swaps = np.count_nonzero(self._swaps() != np.arange(len(pivots)))
        sign = np.prod(np.sign(pivots))
        return (-sign if swaps % 2 else sign) / abs(sign), math.fsum(np.log(np.abs(pivots)))

    def to_scipy(self) -> tuple[Array, Array]:
        """Return a fresh ``(lu, piv)`` pair, as `scipy.linalg.lu_solve` takes it."""
        return np.array(self._packed, order="F"), self._swaps()

    def _factors(self) -> tuple[Array, Array]:
        return self.L, self.U

    def _orders(self) -> tuple[Indices, slice]:
        return self.perm, slice(None)

    def _order(self, method: str) -> int:
        m, n = self._packed.shape
        if m != n:
            raise ValueError(f"{method} needs a square matrix, but A is {m} x {n}")
        return int(n)

    def _panels(self) -> list[slice]:
        steps = min(self._packed.shape)
        if self.method == "halving":
            return [slice(0, self.b), slice(self.b, steps)]
        return list(ranges(steps, self.b))

    def _error_from_growth(self) -> float:
        """Return the backward error, in eps, that growth has caused."""
        if self._growth_error is not None:
            return self._growth_error
        # Without A, U's size stands in for it. Growth up to n can belong to the matrix.
        growth = figures.largest([self.norm_u1 / (self._norm1 or 1)])
        return growth if growth > len(self.perm) else 0

    @np.errstate(over="ignore", invalid="ignore")
    def _refine(self, X: Array, rhs: Array, trans: str) -> Array:
        """Take one step of iterative refinement, which makes a solve backward stable (Skeel)."""
        A = self._matrix if trans == "N" else self._matrix.T
        residual = rhs - ((A @ X.conj()).conj() if trans == "H" else A @ X)
        correction = self._substitute(residual, trans)
        return X + np.where(np.isfinite(correction).all(axis=0), correction, 0)

    def _over_largest(self, value: float) -> float:
        return value / self._largest_entry if self._largest_entry else 1.0

    def _over_upper(self, measure: Any) -> float:
        tiles = figures.upper_tiles(self._packed)
        return figures.largest([measure(figures.upper_columns(self._packed, t)) for t in tiles])

    def _swaps(self) -> Array:
        """Express `perm` as LAPACK does: row i was swapped with row swaps[i], in turn."""
        rows, places = list(range(len(self.perm))), list(range(len(self.perm)))
        swaps = []
        for i, wanted in enumerate(self.perm[: min(self._packed.shape)].tolist()):
            swaps.append(places[wanted])
            rows[swaps[-1]], places[rows[i]] = rows[i], swaps[-1]
        return np.array(swaps, dtype=np.int32)

    def _substitute(self, rhs: Array, trans: str) -> Array:
        dtype = np.result_type(self._packed, rhs)
        factors = self._packed
        if np.finfo(dtype).bits > np.finfo(factors.dtype).bits:
            factors = factors.astype(np.result_type(factors, np.float64))
        X = np.array(rhs[self.perm] if trans == "N" else rhs, dtype=dtype, order="C")
        if trans == "H":
            np.conjugate(X, out=X)
        columns = (X if X.ndim == 2 else X[:, None]).view(factors.dtype)  # real factors: both parts
        if trans == "N":
            solve_triangular_in_place(factors, columns, lower=True, unit=True)
            solve_triangular_in_place(factors, columns, lower=False)
            return X
        solve_triangular_in_place(factors.T, columns, lower=True)
        solve_triangular_in_place(factors.T, columns, lower=False, unit=True)
        return (X.conj() if trans == "H" else X)[np.argsort(self.perm)]

    @cached_property
    def _condition(self) -> float:
        """Estimate the 1-norm condition number by Hager's method, from a few solves."""
        dtype = self._packed.dtype
        scale = dtype.type(math.sqrt(self._largest_entry))  # keeps the solves' results in range
        inverse = LinearOperator(
            self._packed.shape,
            lambda x: self._substitute(x.astype(dtype) * scale, "N"),
            lambda x: self._substitute(x.astype(dtype) * scale, "H"),
            dtype=dtype,
        )
        with np.errstate(all="ignore"):  # with t=1 the estimate draws no random numbers
            estimate = float(onenormest(inverse, t=1)) * (self._norm1 / float(abs(scale)))
        return figures.largest([estimate])
