"""The a priori estimates of Fakih and Grigori for uncertified SE-QRCS."""

import math

from .._inputs.arguments import check_count, check_f, check_real


def expected_candidates(n: int, k: int, size: int, sparsity: int = 1) -> float:
    """Return E(p) = ``n (1 - (1 - k / size)**sparsity)``.

    It is the expected number of A's n columns that feed k fixed columns of an OSNAP sketch.
    """
    n, k = check_count("n", n), check_count("k", k)
    size, sparsity = check_count("size", size, 1), check_count("sparsity", sparsity, 1)
    return n * (1 - (1 - min(k / size, 1)) ** sparsity)


def rho1(
    k: int,
    p: float,
    size: int,
    *,
    f: float = 2.0,
    k_sketch: int | None = None,
    sparsity: int = 1,
    distortion: float = 0.5,
    load: float | None = None,
) -> float:
    """Return the paper's bound on sigma_i(A) / sigma_i(R11) and sigma_j(R22) / sigma_(k+j)(A).

    It is ``sqrt(1 + 4 w (1 + f^2 k (p - k)) (1 + f^2 k' (size - k')) / (1 - distortion))``, and
    holds only if the sketch embeds A's row space with that distortion.

    Parameters
    ----------
    k, p, size, f, k_sketch, sparsity
        The rank, the number of candidates, and the arguments of `se_qrcs` and its embedding.
    distortion : float
        The embedding's epsilon, in [0, 1).
    load : float, optional
        The paper's w: the most candidates that feed one column of the sketch. The paper gives only
        its order, so the default is a Bernstein bound that fails with a chance of 1 / size.
    """
    k, f = check_count("k", k, 1), check_f(f)
    k_sketch = k if k_sketch is None else check_count("k_sketch", k_sketch, 1)
    size, sparsity = check_count("size", size, k_sketch), check_count("sparsity", sparsity, 1)
    if check_real("p", p) < k:
        raise ValueError(f"p={p} is below k={k}; pass the number of candidates")
    if not 0 <= check_real("distortion", distortion) < 1:
        raise ValueError(f"distortion={distortion} is out of range; pass a value in [0, 1)")
    if load is None:
        # Every candidate feeds one of the k' pivots, so those are the fullest columns.
        mean, tail = p / k_sketch * max(sparsity * k_sketch / size, 1), 2 * math.log(size)
        load = min(mean + math.sqrt(2 * mean * tail) + 2 * tail / 3, p)
    elif check_real("load", load) <= 0:
        raise ValueError(f"load={load} must be positive; pass None for the default")
    stages = (1 + f**2 * k * (p - k)) * (1 + f**2 * k_sketch * (size - k_sketch))
    return math.sqrt(1 + 4 * (load * stages / (1 - distortion)))


def rho2(
    k: int,
    p: float,
    size: int,
    *,
    f: float = 2.0,
    k_sketch: int | None = None,
    sparsity: int = 1,
    distortion: float = 0.5,
    load: float | None = None,
) -> float:
    """Return the paper's bound on ``|R11^-1 R12|_2``, which is ``sqrt((rho1**2 - 1) / 2)``.

    The parameters are those of `rho1`.
    """
    ratio = rho1(
        k, p, size, f=f, k_sketch=k_sketch, sparsity=sparsity, distortion=distortion, load=load
    )
    return math.sqrt((ratio**2 - 1) / 2)
