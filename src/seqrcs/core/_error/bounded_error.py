"""Lower the error while no swap may raise the volume by more than f.

Exchanges minimise the logarithm of the squared error plus a penalty on the scores above f. The
penalty starts mild and grows until the bound holds, so the cheapest remedies are tried first.
"""

import math
from typing import Any

import numpy as np

from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import abs2, adjoint, gather, multiply, project_out, squared_norms
from .._certify.basis import Basis
from .._certify.qr import triangular_inverse
from .._certify.rules import Rules
from .._certify.scores import Scorer
from .._certify.shortlist import Ranking
from .exchanges import Exchanges

_WATCHED = 64  # columns of high score, against which a trial is judged
_TRIALS = 48
_TRIAL_ENTRIES = 2**18  # so that a large k has fewer trials
_MOST_ROUNDS = 16
_MOST_MEASURED = 3
_VISIBLE = 1e-4


def bounded_exchanges(
    candidates: Block, target: Block, start: Basis, rules: Rules, penalty: float, enough: float
) -> Basis:
    """Return the selection of least error that was found within the bound, or else the last.

    `penalty` is the first weight of the scores, and a squared error of `enough` ends the search.
    """
    search = _Penalised(candidates, target, start, rules)
    for _ in range(_MOST_ROUNDS):
        moves = 0
        for _ in range(start.rank - rules.n_forced):
            moves += search.try_first(penalty / start.rank)
            if search.best and search.least <= enough:
                return search.best
        if not search.is_within:
            penalty *= 2 if moves else 4
        elif not moves:
            break
    return search.best or search.basis()


class _Penalised(Exchanges):
    """Judges each exchange by the error and the scores that it would leave."""

    def __init__(self, candidates: Block, target: Block, start: Basis, rules: Rules) -> None:
        super().__init__(candidates, target, start, rules)
        assert rules.bound is not None
        self._f2 = rules.bound.f**2
        self._aim = 1 + 0.98 * (self._f2 - 1)  # a penalty that began at f would leave scores above
        self._watched = np.empty(0, np.intp)
        self.best: Basis | None = None
        self.least = math.inf
        self._measure_all()

    def try_first(self, weight: float) -> bool:
        """Move the first free column to the end, or replace it; tell whether it was replaced."""
        removed = self._take_out(self._rules.n_forced)
        trials = np.append(removed.candidate, self._nominees(removed.candidate))
        longest = np.argsort(-self._coarse(self._lengths), kind="stable")[:8]
        watched = np.union1d(np.append(self._watched, removed.candidate), longest)
        penalties, own = weight * self._penalties(trials, watched), abs2(removed.weights).sum()
        noise = max(self._eps * float(own), self._floor)

        def cost(gains: Any, penalties: Any) -> Any:
            return np.log(np.maximum(self._error + (own - gains), noise)) + penalties

        bar, nominees = cost(own, penalties[0]) - _VISIBLE, trials[1:]
        costs = cost(self._numerators[nominees] / self._lengths[nominees], penalties[1:])
        for _ in range(min(_MOST_MEASURED, int((costs < bar).sum()))):
            best = int((costs <= costs.min() + self._eps**0.5).argmax())
            q, length, weights = self._measure(int(nominees[best]))
            if cost(abs2(weights).sum(), penalties[1 + best]) < bar:
                self._append(int(nominees[best]), q, length)
                self._update(q, weights, -1)
                self._correct(removed.candidate, *self._measure(removed.candidate)[1:])
                self._measure_all()
                return True
            costs[best] = np.inf
        self._put_back(removed)
        return False

    def _measure_all(self) -> None:
        basis = self.basis()
        scorer = Scorer(basis, self._rules.n_forced)
        found = scorer(self._candidates)
        scores = found.free
        scores[basis.indices] = 0
        own = found if self._target is self._candidates else scorer(self._target)
        self._error = float(own.gamma2.sum(dtype=np.float64))
        self.is_within = bool(scores.max() <= self._f2)
        if self.is_within and self._error < self.least:
            self.best, self.least = basis, self._error
        everyone = np.arange(len(scores))
        leading = Ranking(_WATCHED, len(scores)).keep(everyone, self._coarse(scores))
        earlier = self._watched[~np.isin(self._watched, leading)][:_WATCHED]
        self._watched = np.concatenate([leading, earlier])

    def _coarse(self, values: Array) -> Array:
        """Keep a third of the digits, so that duplicate columns tie."""
        (fractions, exponents), steps = np.frexp(values), self._eps ** (-1 / 3)
        return np.ldexp(np.round(fractions * steps), exponents)

    def _nominees(self, removed: int) -> Indices:
        """Return the columns of largest gain, in several classes of length."""
        usable = self._usable()
        usable[removed] = False
        free = np.flatnonzero(usable)
        if not len(free):
            return free
        lengths = self._lengths[free]
        order = np.argsort(-self._coarse(self._numerators[free] / lengths), kind="stable")
        count = min(max(_TRIAL_ENTRIES // (2 * _WATCHED * (len(self.chosen) + 1)), 4), _TRIALS) // 4
        bars = lengths.max() * self._f2 ** -np.array([2, 1, 0.5, 0.1])
        return np.unique(
            np.concatenate([free[order[lengths[order] >= bar][:count]] for bar in bars])
        )

    def _penalties(self, trials: Indices, watched: Indices) -> Array:
        """Return how far the scores would exceed f with each trial added."""
        m, columns = len(trials), gather(self._candidates, np.concatenate([trials, watched]))
        inverse = triangular_inverse(self._R)[self._rules.n_forced :]
        X = inverse @ multiply(adjoint(self._Q), columns)
        residuals = project_out(columns, self._Q)
        gamma2 = squared_norms(residuals)
        lengths = np.maximum(gamma2[:m], self._floor)
        new_row = multiply(adjoint(residuals[:, :m]), residuals[:, m:]) / lengths[:, None]
        left = np.maximum(gamma2[m:] - lengths[:, None] * abs2(new_row), 0)
        omega2 = squared_norms(inverse.T)[:, None] + abs2(X[:, :m]) / lengths
        scores = abs2(X[:, None, m:] - X[:, :m, None] * new_row) + omega2[:, :, None] * left
        largest = np.vstack([scores.max(axis=2), gamma2[m:].max() / lengths])
        penalties = np.log(np.maximum(largest / self._aim, 1)).sum(axis=0, dtype=float)
        return np.where(gamma2[:m] > self._floor, penalties, np.inf)
