"""The embeddings that a caller can name. Each describes a distribution of matrices Omega."""

import math
from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..._inputs.arguments import check_choice, check_count, check_real, check_rng
from ..._inputs.arrays import as_source, finite_array
from ..._inputs.labels import in_order, matrix_axis
from ..._inputs.readers import axes_of
from ..._inputs.readers.base import Axis
from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Matrix, Seed, one_threaded_level, require_memory
from ..._runtime.powers import rescale
from .._cost_model import sketch_size
from .leverage import column_leverage
from .operators import (
    CosineOperator,
    GaussianOperator,
    HashedOperator,
    Operator,
    SparseOperator,
    StoredOperator,
    draw_seed,
)
from .survey import survey


@dataclass(frozen=True, eq=False)
class Embedding(ABC):
    """A random size x n matrix Omega with E[Omega^T Omega] = I, which sketches A as A Omega^T."""

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", check_count("size", self.size, 1))

    @one_threaded_level()
    def sketch(self, A: Matrix, *, rng: Seed = None) -> Array:
        """Return the d x size sketch ``A @ Omega.T``, without forming Omega."""
        source = as_source(A)
        surveyed = survey(source, self._for(A, source, rng))
        return np.asarray(rescale(surveyed.sketch, -surveyed.exponent))

    @one_threaded_level()
    def matrix(self, A: Matrix, *, rng: Seed = None) -> Any:
        """Return the Omega that `sketch` applies to A for the same seed.

        It is a SciPy sparse array, or an ndarray for `Gaussian` and `SRFT`. Only A's shape is
        used, unless leverage scores have to be computed.
        """
        source = as_source(A)
        operator = self._for(A, source, rng)
        if not isinstance(operator, SparseOperator):
            require_memory("Omega", (operator.size, operator.n), np.float64, "call sketch instead")
        return operator.entries(0, operator.n)

    def _for(self, A: Matrix, source: ColumnSource, rng: Seed) -> Operator:
        return draw(self._along(matrix_axis(A, 1)), source, min(source.shape), check_rng(rng))

    def _along(self, axis: Axis | None) -> "Embedding":
        """Return the embedding for columns with these labels."""
        return self

    @abstractmethod
    def _default_size(self, d: int, n: int, k: int) -> int: ...

    @abstractmethod
    def _draw(self, source: ColumnSource, size: int, rng: np.random.Generator) -> Operator: ...


def check_embedding(
    embedding: Any, axis: Axis | None = None, name: str = "embedding"
) -> Embedding | None:
    """Return None or an instance of an embedding class, for the columns on `axis`."""
    if embedding is None or isinstance(embedding, Embedding):
        return embedding and embedding._along(axis)
    raise TypeError(
        f"{name}={embedding!r} is not an embedding; pass None or an instance such as "
        "seqrcs.core.CountSketch()"
    )


def draw(embedding: Embedding, source: ColumnSource, k: int, rng: np.random.Generator) -> Operator:
    """Draw Omega for choosing k columns of the source."""
    d, n = source.shape
    size = embedding.size or max(embedding._default_size(d, n, k), 1)
    remedy = "give the embedding a smaller size"
    require_memory(f"the sketch (size={size})", (max(d, 1), size), source.dtype, remedy)
    return embedding._draw(source, size, rng)


def _log_size(d: int) -> int:
    """Return the paper's sketch size for OSNAP and LESS."""
    return int(2 * d * math.log(max(d, 3)))


@dataclass(frozen=True, eq=False)
class CountSketch(Embedding):
    """One entry of +1 or -1 in each column of Omega, in an independent, uniformly random row.

    It embeds a d-dimensional space from ``size = O(d**2)`` (Clarkson and Woodruff, JACM 63, 2017).
    A certified selection holds at any size, so the default only minimises cost.
    """

    def _default_size(self, d: int, n: int, k: int) -> int:
        return sketch_size(n, k)

    def _draw(self, source: ColumnSource, size: int, rng: np.random.Generator) -> Operator:
        return HashedOperator(size, source.shape[1], draw_seed(rng))


@dataclass(frozen=True, eq=False)
class OSNAP(Embedding):
    """`sparsity` entries of ``+-1 / sqrt(sparsity)`` in each column (Nelson and Nguyen, FOCS 2013).

    Parameters
    ----------
    size : int, optional
        Rows of Omega. The default is at least ``2 d log(d)``, where A is that wide.
    sparsity : int, optional
        The default is ``ceil(log(d))``.
    construction : {"uniform", "block"}
        Draw a column's rows from all rows without replacement, or one from each of `sparsity`
        bands of rows (Kane and Nelson, JACM 61, 2014).
    """

    sparsity: int | None = None
    _: KW_ONLY
    construction: str = "uniform"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("construction", self.construction, ("uniform", "block"))
        if self.sparsity is not None:
            object.__setattr__(self, "sparsity", check_count("sparsity", self.sparsity, 1))
            if self.size is not None and self.sparsity > self.size:
                raise ValueError(f"sparsity={self.sparsity} exceeds size={self.size}; lower it")

    def _sparsity_for(self, d: int) -> int:
        return self.sparsity or math.ceil(math.log(max(d, 2)))

    def _default_size(self, d: int, n: int, k: int) -> int:
        return max(min(_log_size(d), n), sketch_size(n, k, self._sparsity_for(d)))

    def _draw(self, source: ColumnSource, size: int, rng: np.random.Generator) -> Operator:
        d, n = source.shape
        sparsity = min(self._sparsity_for(d), size)
        return HashedOperator(size, n, draw_seed(rng), sparsity, self.construction == "block")


@dataclass(frozen=True, eq=False)
class _Less(Embedding):
    q: float = 0.1
    leverage: ArrayLike | None = field(default=None, repr=False)
    _labelled = None  # the scores as they were given, if they had labels

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < check_real("q", self.q) < math.inf:
            raise ValueError(f"q={self.q} must be positive and finite; 0.1 is usual")
        if self.leverage is not None:
            scores = finite_array(self.leverage, "leverage")
            if (
                scores.ndim != 1
                or scores.dtype.kind == "c"
                or (scores < 0).any()
                or not scores.any()
            ):
                raise ValueError(
                    f"leverage of shape {scores.shape} is not usable; pass one non-negative score "
                    "for each column, not all zero"
                )
            if axes_of(self.leverage):
                object.__setattr__(self, "_labelled", deepcopy(self.leverage))
            object.__setattr__(self, "leverage", scores.astype(np.float64))

    def _along(self, axis: Axis | None) -> Embedding:
        if self._labelled is None:
            return self
        return replace(self, leverage=in_order("leverage", self._labelled, 0, axis, picks=True))

    def _default_size(self, d: int, n: int, k: int) -> int:
        return max(min(_log_size(d), n), k)

    def _draw(self, source: ColumnSource, size: int, rng: np.random.Generator) -> Operator:
        d, n = source.shape
        own = np.random.default_rng(draw_seed(rng))
        if self.leverage is None:
            scores = column_leverage(source, own, approximate=True).astype(np.float64)
        else:
            scores = np.asarray(self.leverage)
        if len(scores) != n:
            raise ValueError(f"leverage has {len(scores)} scores; pass one for each of {n} columns")
        if not scores.any():
            return StoredOperator(size, n, scipy.sparse.csc_array((size, n)))
        draws = max(round(self.q * d), 1)
        require_memory("the embedding's entries", (size, 4 * draws), np.float64, "lower size or q")
        rows, columns, magnitudes = self._sample(size, draws, scores / scores.sum(), own)
        values = magnitudes * own.choice([-1.0, 1.0], len(rows))
        return StoredOperator(size, n, scipy.sparse.csc_array((values, (rows, columns)), (size, n)))

    @abstractmethod
    def _sample(
        self, size: int, draws: int, shares: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Return the rows, columns and magnitudes of Omega's entries."""


@dataclass(frozen=True, eq=False)
class LessRows(_Less):
    """LESS-IND-ROWS: each row of Omega draws ``q * d`` columns in proportion to their leverage.

    The number of candidates then does not grow with n (Chenakkod, Derezinski, Dong and Rudelson,
    STOC 2024).

    Parameters
    ----------
    size : int, optional
        Rows of Omega. The default is ``2 d log(d)``.
    q : float
        Draws for each row, as a fraction of d.
    leverage : (n,) array_like, optional
        The columns' leverage scores. By default they are estimated, in two more passes.
    """

    def _sample(
        self, size: int, draws: int, shares: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        columns = rng.choice(len(shares), size * draws, p=shares)
        return np.arange(size).repeat(draws), columns, 1 / np.sqrt(size * draws * shares[columns])


@dataclass(frozen=True, eq=False)
class LessEntries(_Less):
    """LESS-IND-ENT: each entry is nonzero independently, in proportion to its column's leverage.

    A row has ``q * d`` nonzeros on average. The parameters are those of `LessRows`.
    """

    def _sample(
        self, size: int, draws: int, shares: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        chances = np.minimum(draws * shares, 1)
        likely = np.flatnonzero(chances > 0.5)
        hit_rows, hit = np.nonzero(rng.random((size, len(likely))) < chances[likely])
        # An entry that takes Poisson(-log(1 - chance)) hits is hit at all with that chance, and
        # drawing hits costs their number, not size * n.
        hits = rng.poisson(-size * np.log1p(-np.where(chances > 0.5, 0, chances)))
        cells = np.arange(len(shares)).repeat(hits) * size + rng.integers(size, size=hits.sum())
        columns, rows = np.divmod(np.unique(cells), size)
        columns = np.concatenate([columns, likely[hit]])
        return np.concatenate([rows, hit_rows]), columns, 1 / np.sqrt(size * chances[columns])


@dataclass(frozen=True, eq=False)
class Gaussian(Embedding):
    """Independent normal entries of variance ``1 / size``; the default size is 4 d.

    It is meant for range sketches. In SE-QRCS a dense embedding makes every column a candidate.
    """

    def _default_size(self, d: int, n: int, k: int) -> int:
        return min(4 * d, n)

    def _draw(self, source: ColumnSource, size: int, rng: np.random.Generator) -> Operator:
        return GaussianOperator(size, source.shape[1], draw_seed(rng))


@dataclass(frozen=True, eq=False)
class SRFT(Embedding):
    """Random signs, a fast cosine transform, and a sample of `size` <= n of its rows.

    The transform is real, so real data stays real. The default size is ``2 d log(d)``. It is meant
    for range sketches: in SE-QRCS a dense embedding makes every column a candidate.
    """

    def _default_size(self, d: int, n: int, k: int) -> int:
        return min(_log_size(d), n)

    def _draw(self, source: ColumnSource, size: int, rng: np.random.Generator) -> Operator:
        n, seed = source.shape[1], draw_seed(rng)
        if n == 0:
            return GaussianOperator(size, n, seed)
        if size > n:
            raise ValueError(f"size={size} exceeds the {n} rows that SRFT can sample; lower it")
        return CosineOperator(size, n, seed, np.random.default_rng(seed).choice(n, size, False))
