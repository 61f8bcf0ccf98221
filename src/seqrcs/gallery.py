"""Test matrices for column selection and for LU.

All are float64. Where a function takes ``(d, n)``, leaving out n gives the square matrix. The
formulas count rows i and columns j from 0.
"""

import numpy as np
import scipy.linalg

from ._inputs.arguments import check_count, check_real, check_rng
from ._runtime import Array, Seed, require_memory

__all__ = [
    "chebvand",
    "circul",
    "condex",
    "devils_stairs",
    "exponential",
    "fiedler",
    "foster",
    "gaussian",
    "generalized_wilkinson",
    "gks",
    "kahan",
    "low_rank",
    "outliers",
    "prolate",
    "quadratic",
    "wilkinson",
    "with_spectrum",
    "wright",
]


def _shape(d: int, n: int | None = None, minimum: int = 1) -> tuple[int, int]:
    d = check_count("n" if n is None else "d", d, minimum)
    n = d if n is None else check_count("n", n, minimum)
    require_memory("the matrix", (d, n), np.float64, "ask for a smaller one")
    return d, n


def gaussian(d: int, n: int | None = None, *, rng: Seed = None) -> Array:
    """Return independent standard normal entries."""
    return check_rng(rng).standard_normal(_shape(d, n))


def with_spectrum(d: int, n: int, singular_values: Array, *, rng: Seed = None) -> Array:
    """Return a matrix with the given singular values and uniformly random singular vectors."""
    (d, n), sigma, generator = _shape(d, n), np.asarray(singular_values, float), check_rng(rng)
    if sigma.ndim != 1 or len(sigma) > min(d, n):
        raise ValueError(
            f"singular_values has shape {sigma.shape}; pass a vector of at most {min(d, n)} values"
        )

    def orthonormal(rows: int) -> Array:
        normal = generator.standard_normal((len(sigma), rows)).T
        Q, R = scipy.linalg.qr(normal, overwrite_a=True, mode="economic", check_finite=False)
        Q *= np.sign(R.diagonal())
        return Q

    return (orthonormal(d) * sigma) @ orthonormal(n).T


def exponential(
    d: int, n: int | None = None, *, decay: float = 10 ** (-1 / 11), rng: Seed = None
) -> Array:
    """Return a random matrix with the singular values ``decay**i``."""
    d, n = _shape(d, n)
    return with_spectrum(d, n, check_real("decay", decay) ** np.arange(min(d, n)), rng=rng)


def quadratic(d: int, n: int | None = None, *, rng: Seed = None) -> Array:
    """Return a random matrix with the singular values ``1 / (i + 1)**2``."""
    d, n = _shape(d, n)
    return with_spectrum(d, n, 1 / np.arange(1.0, min(d, n) + 1) ** 2, rng=rng)


def devils_stairs(
    d: int, n: int | None = None, *, step: int = 20, drop: float = 10**-0.6, rng: Seed = None
) -> Array:
    """Return a random matrix whose singular values fall by `drop` after every `step` of them."""
    d, n = _shape(d, n)
    stairs = np.arange(min(d, n)) // check_count("step", step, 1)
    return with_spectrum(d, n, check_real("drop", drop) ** stairs, rng=rng)


def low_rank(d: int, n: int, rank: int, *, rng: Seed = None) -> Array:
    """Return the product of Gaussian d x rank and rank x n matrices."""
    (d, n), rank, generator = _shape(d, n), check_count("rank", rank), check_rng(rng)
    if rank > min(d, n):
        raise ValueError(f"rank={rank} is impossible at {d} x {n}; pass rank <= {min(d, n)}")
    return generator.standard_normal((d, rank)) @ generator.standard_normal((rank, n))


def outliers(
    d: int, n: int, count: int = 40, *, magnitude: float = 1000.0, rng: Seed = None
) -> Array:
    """Return the paper's ROM: a Gaussian matrix with `count` columns scaled by `magnitude`."""
    generator = check_rng(rng)
    A = gaussian(d, n, rng=generator)
    if check_count("count", count) > n:
        raise ValueError(f"count={count} exceeds the {n} columns; lower it")
    A[:, generator.choice(n, count, replace=False)] *= check_real("magnitude", magnitude)
    return A


def _distances(d: int, n: int | None) -> Array:
    d, n = _shape(d, n)
    return np.abs(np.arange(float(d))[:, None] - np.arange(n))


def fiedler(d: int, n: int | None = None) -> Array:
    """Return the entries ``|i - j|``."""
    return _distances(d, n)


def prolate(d: int, n: int | None = None, *, w: float = 0.25) -> Array:
    """Return the ill-conditioned Toeplitz matrix ``2 w sinc(2 w (i - j))``."""
    w = check_real("w", w)
    return 2 * w * np.sinc(2 * w * _distances(d, n))


def chebvand(d: int, n: int | None = None) -> Array:
    """Return Chebyshev polynomials at the points ``x = linspace(0, 1, n)``.

    ``chebvand(n)`` has the entries ``T_i(x_j)``, as in Higham's gallery. ``chebvand(d, n)`` is the
    transpose of that matrix's first d columns, ``T_j(x_i)``, as in the SE-QRCS paper.
    """
    rows, columns = _shape(d, n)
    points = np.linspace(0, 1, max(rows, columns))[:rows]
    values = np.polynomial.chebyshev.chebvander(points, columns - 1)
    return np.ascontiguousarray(values.T if n is None else values)


def kahan(n: int, *, theta: float = 1.2, perturbation: float = 25.0) -> Array:
    """Return Kahan's triangular matrix, whose rank pivoted QR fails to reveal.

    The diagonal gains ``perturbation * eps * (n - i)``, which keeps rounding from causing pivots.
    """
    n, theta = _shape(n)[0], check_real("theta", theta)
    unit = np.eye(n) - np.cos(theta) * np.triu(np.ones((n, n)), 1)
    nudge = check_real("perturbation", perturbation) * np.finfo(float).eps * np.arange(n, 0, -1)
    return np.sin(theta) ** np.arange(n)[:, None] * unit + np.diag(nudge)


def gks(n: int) -> Array:
    """Return Golub, Klema and Stewart's matrix: unit columns, yet nearly singular."""
    n = _shape(n)[0]
    return (np.eye(n) - np.triu(np.ones((n, n)), 1)) / np.sqrt(np.arange(1, n + 1))


def circul(n: int) -> Array:
    """Return the circulant matrix whose first row is 1, ..., n."""
    return np.ascontiguousarray(scipy.linalg.circulant(np.arange(1.0, _shape(n)[0] + 1)).T)


def condex(n: int, *, theta: float = 100.0) -> Array:
    """Return ``I + theta P``, which defeats LAPACK's condition estimator; P is a projector."""
    n = _shape(n, minimum=4)[0]
    i = np.arange(n)
    Q = np.linalg.qr(np.column_stack([np.ones(n), i == 0, (-1.0) ** i * (1 + i / (n - 1))]))[0]
    return np.eye(n) + check_real("theta", theta) * (np.eye(n) - Q @ Q.T)


def wilkinson(n: int, *, multiplier: float = 1.0, columns: int = 1) -> Array:
    """Return Wilkinson's matrix, on which partial pivoting grows by ``2**(n - 1)``.

    It has a unit diagonal, ``-multiplier`` below it, and ones in the last column, which grows by
    ``(1 + multiplier)**(n - 1)``. The last `columns` columns grow alike: they are ones down to the
    diagonal. Small multipliers defeat pivoting by panels too.
    """
    n = _shape(n)[0]
    if check_count("columns", columns, 1) > n:
        raise ValueError(f"columns={columns} exceeds n={n}; lower it")
    A = np.eye(n) - check_real("multiplier", multiplier) * np.tri(n, k=-1)
    A[:, -columns:][~np.tri(n, columns, columns - n - 1, dtype=bool)] = 1
    return A


def generalized_wilkinson(n: int, rank: int = 2, *, rng: Seed = None) -> Array:
    """Return a random relative of Wilkinson's matrix, with a semiseparable lower triangle."""
    n, generator = _shape(n)[0], check_rng(rng)
    u, v = generator.random((2, n, check_count("rank", rank, 1)))
    T = -np.triu(u @ v.T, 1)
    T[:-1] /= (1 + 1 / n) * np.abs(T[:-1]).max(axis=1, keepdims=True)
    A = np.eye(n) + T.T
    A[:, -1] = 1
    return A


def foster(n: int, *, h: float = 2 / 3) -> Array:
    """Return Foster's quadrature of a Volterra equation, on which partial pivoting fails.

    `h` is the mesh width times the kernel's constant. The last column grows by about
    ``exp(n h)``, so a finer mesh on the same interval is as hard, with smaller multipliers.
    """
    n, h = _shape(n, minimum=2)[0], check_real("h", h)
    A = (h + (1 - 1.5 * h)) * np.eye(n) - h * np.tri(n, k=-1)  # 1 - h / 2, and exactly h at 2 / 3
    A[:, 0] = -h / 2
    A[0, 0] = 1
    A[:, -1] -= 1
    return A


def wright(n: int, *, h: float = 0.3) -> Array:
    """Return Wright's multiple-shooting matrix, on which partial pivoting fails; n is even."""
    n = _shape(n, minimum=4)[0]
    if n % 2:
        raise ValueError(f"n={n} is odd, but the matrix has 2 x 2 blocks; pass an even n")
    step = scipy.linalg.expm(check_real("h", h) * np.array([[-1 / 6, 1], [1, -1 / 6]]))
    A = np.eye(n) - np.kron(np.eye(n // 2, k=-1), step)
    A[:2, -2:] = np.eye(2)
    return A
