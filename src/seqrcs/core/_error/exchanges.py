"""Add and exchange candidates by how much they lower the Frobenius error of a target.

Adding a column whose residual is e lowers the squared error by ``|T^H e|**2 / |e|**2``. A few
figures for each pair of a chosen column and a candidate give the gain of exchanging the two. So
all exchanges are priced at once, and only one that is made costs a product with the candidates.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._inputs.sources import DenseSource
from ..._runtime import Array, Block, Indices, parallel_map, tuning
from ..._runtime.blas import subtract_product
from ..._runtime.blocks import (
    adjoint,
    chunk_width,
    gather,
    is_dense,
    multiply,
    squared_norms,
)
from ..._runtime.compiled_blas import routines
from ..._runtime.noise import SUM_ERROR, eps
from ..._runtime.threads import shares
from .._certify.basis import Basis
from .._certify.rules import Rules
from .._certify.scores import recompute_where_lost
from .._reduce.gram import gram
from .kernels import Figures, best_exchange, directions, exchange, turn_span

_MOST_MISSES = 8  # candidates that fall short of their promise, before the search ends
_NEARLY_ALL = 0.99


class Exchanges:
    """Columns of the candidates, up to `limit` of them, and the figures that price any change.

    Updates of those cancel, so they only rank the candidates. A gain is measured before it is
    taken, and the figures are renewed once they have lost most of their digits.
    """

    def __init__(
        self, candidates: Block, target: Block, start: Basis, limit: int, rules: Rules
    ) -> None:
        (d, n), self._dtype = candidates.shape, candidates.dtype
        self._candidates, self._target, self._rules = candidates, target, rules
        self._chosen, self._misses = start.indices.tolist(), 0
        self._eps, wide = eps(self._dtype), np.result_type(self._dtype, np.float64)
        self._norms = squared_norms(candidates)
        # Figures of the fourth power of the data's scale would leave the range of its type.
        self._unit = math.sqrt(squared_norms(target).sum(dtype=float)) or 1.0
        matrices = (np.zeros((limit, width), wide) for width in (d, limit, limit, n, n))
        self._figures = Figures(routines(wide), *matrices, *np.empty((3, n)))
        self._turn, self._rows = np.empty((2, d), wide), np.empty((4, n), wide)
        self._u, self._coordinates = np.empty((2, limit), wide)
        self._error = 1.0  # squared, in that unit
        self._peak = 0.0  # the largest numerator, which sets the size of their rounding errors
        self._floor, self._age = 0.0, 0  # the age counts updates since the figures were renewed
        self._renew(start)

    @property
    def indices(self) -> Indices:
        return np.array(self._chosen, np.intp)

    def basis(self) -> Basis:
        """Factor the chosen columns afresh."""
        return Basis.of(self.indices, gather(self._candidates, self.indices))

    def add_best(self) -> bool:
        """Add the candidate that gains most, and tell whether any was above the threshold."""
        count = len(self._chosen)
        return self._make_best(count, count + 1, -1e300)

    def exchange_best(self, share: float) -> bool:
        """Make the best exchange, and tell whether any gains that share of the squared error."""
        return self._make_best(self._rules.n_forced, len(self._chosen), share * self._error)

    @property
    def error(self) -> float:
        """The squared error that the columns leave."""
        return self._error * self._unit**2

    def projection(self) -> Array:
        """Return an orthonormal basis of the chosen columns, accurate enough to rank by."""
        return self._figures.Qt[: len(self._chosen)].T.astype(self._dtype, copy=False)

    def _make_best(self, first: int, stop: int, least: float) -> bool:
        figures, count, turn = self._figures, len(self._chosen), self._turn
        floor, window = self._rules.threshold(stop - 1, self._dtype), SUM_ERROR * self._eps
        while self._misses < _MOST_MISSES:
            error = SUM_ERROR / 4 * self._eps * self._peak
            slot, j, promise = best_exchange(figures, first, stop, error, least, window)
            if j >= 0:
                turn[0] = self._column(j)
                length = directions(figures, count, slot, turn, self._u)
                weights = _product(turn[0].conj().astype(self._dtype), self._target)
                scaled = weights / self._unit
                captured = float(np.vdot(scaled, scaled).real)
                gain = captured - self._loss(slot)
                is_kept = gain > least and gain >= promise - abs(promise) / 10
                # Where a gain takes nearly all the error, its last digits decide what is left.
                is_ranked = not self._age or gain < _NEARLY_ALL * self._error
                if length > floor and is_kept and is_ranked:
                    self._error = max(self._error - gain, 0)
                    self._make(slot, j, length, captured, weights, scaled)
                    return True
            if self._age and (j >= 0 or first == count):
                self._misses += first < count  # exchanges near the noise do not repay renewals
                self._renew(self.basis())
            elif j < 0:
                return False
            else:
                figures.floors[j], self._misses = np.inf, self._misses + 1
        return False

    def _column(self, candidate: int) -> Array:
        A = self._candidates
        return A[:, candidate] if is_dense(A) else gather(A, np.array([candidate]))[:, 0]

    def _loss(self, slot: int) -> float:
        """Return what the error grows by without the column in a slot."""
        if slot == len(self._chosen):
            return 0.0
        dual = self._figures.D[slot]
        return float(self._figures.S[slot, slot].real / np.vdot(dual, dual).real)

    def _make(
        self,
        slot: int,
        candidate: int,
        length: float,
        captured: float,
        weights: Array,
        scaled: Array,
    ) -> None:
        figures, chosen, rows, A = self._figures, self._chosen, self._rows, self._candidates
        if slot < len(chosen):
            figures.floors[chosen[slot]] = self._floor
        chosen[slot : slot + 1], figures.floors[candidate] = [candidate], np.inf
        h = (_product(scaled.conj(), self._target, True) / self._unit).astype(rows.dtype)
        turn_span(figures, len(chosen), self._turn, self._u, h, self._coordinates)
        is_known = A is self._target
        rows[0] = weights if is_known else _product(self._turn[0].conj().astype(self._dtype), A)
        rows[1] = _product(h.conj().astype(self._dtype), A)
        turned = self._u, self._coordinates, rows
        top = exchange(figures, len(chosen), slot, candidate, length, captured, *turned)
        self._peak, self._age = max(self._peak, top), self._age + 1
        if top < self._eps**0.7 * self._peak:  # under a third of their digits are left
            self._renew(self.basis())

    def _renew(self, basis: Basis) -> None:
        """Compute all figures afresh."""
        figures, A, T = self._figures, self._candidates, self._target
        if basis.rank:
            self._price_exchanges(basis)
        else:
            figures.lengths[:] = self._norms
        if not is_dense(T):
            self._price_additions(lambda part: self._products_of_residuals(part, basis.Q))
            self._error = squared_error(T, basis.Q) / self._unit**2
        elif A is T and not basis.rank and A.shape[1] <= 2 * len(A):  # half the products will do
            figures.numerators[:] = squared_norms(gram(DenseSource(adjoint(A))) / self._unit)
        else:
            left = adjoint(_without_span(basis.Q, T / self._unit))
            self._price_additions(lambda part: multiply(left, A[:, part]))
            self._error = float(squared_norms(left).sum(dtype=float))
        threshold = self._rules.threshold(len(figures.D) - 1, self._dtype)
        self._floor = max(threshold**2, SUM_ERROR * self._eps**1.5 * figures.lengths.max())
        figures.floors[:] = self._floor
        figures.floors[self._chosen] = np.inf
        figures.numerators[self._chosen] = figures.lengths[self._chosen] = 0
        # Where nothing is left to gain, the longest residual wins by the least error.
        least = self._eps**3 * figures.lengths.max()
        self._peak, self._age = max(figures.numerators.max(), least), 0

    def _price_exchanges(self, basis: Basis) -> None:
        figures, T, k, Q, inverse = self._figures, self._target, basis.rank, basis.Q, basis.inverse
        on_target = inverse @ multiply(adjoint(Q), T) / self._unit  # y^H T
        figures.Qt[:k], figures.D[:k, :k] = Q.T, inverse
        figures.S[:k, :k] = on_target @ adjoint(on_target)
        pulls = adjoint(_without_span(Q, np.array(T @ adjoint(on_target)))) / self._unit

        def price(part: slice) -> None:
            block, norms = self._candidates[:, part], self._norms[part]
            coordinates, figures.lengths[part] = _projected(block, norms, Q)
            figures.X[:k, part], figures.M[:k, part] = inverse @ coordinates, multiply(pulls, block)

        parallel_map(price, _parts(len(self._norms), Q))

    def _price_additions(self, products: Callable[[slice], Array]) -> None:
        """Set the numerators, given a function for ``T^H e`` of some candidates."""

        def price(part: slice) -> None:
            self._figures.numerators[part] = squared_norms(products(part))

        parallel_map(price, _parts(len(self._norms), self._target))

    def _products_of_residuals(self, part: slice, Q: Array) -> Array:
        """A sparse target stays as it is, and the span is taken out of the candidates instead."""
        columns = gather(self._candidates, np.arange(part.start, part.stop))
        return multiply(adjoint(_without_span(Q, columns)), self._target).T / self._unit


def squared_error(target: Block, Q: Array) -> float:
    """Return the squared distance of the target from the span of Q."""

    def of_part(part: slice) -> float:
        block = target[:, part]
        return float(_projected(block, squared_norms(block), Q)[1].sum(dtype=float))

    return sum(parallel_map(of_part, _parts(target.shape[1], Q)))


def _projected(block: Block, norms: Array, Q: Array) -> tuple[Array, Array]:
    """Return the coordinates in Q of columns with these squared norms, and squared residuals."""
    coordinates = multiply(adjoint(Q), block)
    downdated = norms - squared_norms(coordinates)
    return coordinates, recompute_where_lost(Q, block, norms, coordinates, downdated)


def _parts(n: int, factor: Block) -> list[slice]:
    """Cut n columns, each of which is to meet a factor, into the work of one thread."""
    narrowest = max(tuning().serial_work // max(math.prod(factor.shape), 1), 1)
    widest = chunk_width(max(factor.shape))
    return shares(n, min(narrowest, widest), widest)


def _without_span(Q: Array, matrix: Array) -> Array:
    """Remove the span of Q in place; twice, as rounding leaves a part of it."""

    def of_part(part: slice) -> None:
        for _ in range(2):
            subtract_product(matrix[:, part], Q, multiply(adjoint(Q), matrix[:, part]))

    if Q.size:
        parallel_map(of_part, _parts(matrix.shape[1], Q))
    return matrix


def _product(vector: Array, block: Block, on_right: bool = False) -> Array:
    """Multiply a block by a vector, from the left unless `on_right`; a large one on all threads."""
    if not is_dense(block):
        return block @ vector if on_right else multiply(vector[None], block)[0]
    block = block.T if on_right else block
    if block.size <= tuning().uncached_entries:
        return vector @ block
    parts = shares(block.shape[1], 16, block.shape[1])
    return np.concatenate(parallel_map(lambda part: vector @ block[:, part], parts))
