"""Lower the error while no swap may raise the volume by more than f.

Exchanges minimise the logarithm of the squared error plus a penalty on the scores above f. The
penalty starts mild and grows until the bound holds, so the cheapest remedies are tried first.
"""

import math

import numpy as np

from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import abs2, adjoint, gather, multiply, project_out, squared_norms
from .._certify.basis import Basis
from .._certify.qr import triangular_inverse
from .._certify.rules import Rules
from .._certify.scores import Scorer
from .._certify.shortlist import Ranking
from .error_gains import Exchanges

_WATCHED = 64  # columns of high score, against which a trial is judged
_TRIALS = 48
_TRIAL_ENTRIES = 2**18  # so that a large k has fewer trials
_MOST_ROUNDS = 16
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
        longest = np.argsort(-self._lengths, kind="stable")[:8]
        watched = np.union1d(np.append(self._watched, removed.candidate), longest)
        gains, penalties = self._judge(trials, watched)
        noise = max(self._eps * gains[0], self._floor)
        errors = np.maximum(self._error + (gains[0] - gains), noise)
        costs = np.log(errors) + weight * penalties
        best = int((costs <= costs.min() + self._eps**0.5).argmax())
        if not costs[best] < costs[0] - _VISIBLE:
            self._put_back(removed)
            return False
        q, length, weights = self._measure(int(trials[best]))
        self._append(int(trials[best]), q, length)
        self._update(q, weights, -1)
        self._correct(removed.candidate, *self._measure(removed.candidate)[1:])
        self._measure_all()
        return True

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
        leading = Ranking(_WATCHED, len(scores)).keep(everyone, scores)
        earlier = self._watched[~np.isin(self._watched, leading)][:_WATCHED]
        self._watched = np.concatenate([leading, earlier])

    def _nominees(self, removed: int) -> Indices:
        """Return the columns of largest gain, in several classes of length."""
        usable = self._usable()
        usable[removed] = False
        free = np.flatnonzero(usable)
        if not len(free):
            return free
        lengths = self._lengths[free]
        order = np.argsort(-self._numerators[free] / lengths, kind="stable")
        count = min(max(_TRIAL_ENTRIES // (2 * _WATCHED * (len(self.chosen) + 1)), 4), _TRIALS) // 4
        bars = lengths.max() * self._f2 ** -np.array([2, 1, 0.5, 0.1])
        return np.unique(
            np.concatenate([free[order[lengths[order] >= bar][:count]] for bar in bars])
        )

    def _judge(self, trials: Indices, watched: Indices) -> tuple[Array, Array]:
        """Return each trial's gain, and how far the scores would exceed f with it added."""
        m, columns = len(trials), gather(self._candidates, np.concatenate([trials, watched]))
        inverse = triangular_inverse(self._R)[self._rules.n_forced :]
        X = inverse @ multiply(adjoint(self._Q), columns)
        residuals = project_out(columns, self._Q)
        gamma2 = squared_norms(residuals)
        lengths = np.maximum(gamma2[:m], self._floor)
        directions = adjoint(residuals[:, :m]) / np.sqrt(lengths)[:, None]
        gains = squared_norms(multiply(directions, self._target).T).astype(float)
        new_row = multiply(directions, residuals[:, m:]) / np.sqrt(lengths)[:, None]
        left = np.maximum(gamma2[m:] - lengths[:, None] * abs2(new_row), 0)
        omega2 = squared_norms(inverse.T)[:, None] + abs2(X[:, :m]) / lengths
        scores = abs2(X[:, None, m:] - X[:, :m, None] * new_row) + omega2[:, :, None] * left
        largest = np.vstack([scores.max(axis=2), gamma2[m:].max() / lengths])
        penalties = np.log(np.maximum(largest / self._aim, 1)).sum(axis=0, dtype=float)
        return gains, np.where(gamma2[:m] > self._floor, penalties, np.inf)
