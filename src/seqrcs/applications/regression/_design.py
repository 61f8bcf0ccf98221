"""A design matrix that has been read, on which several rules can be tried."""

import math
from dataclasses import replace

import numpy as np

from ..._inputs.sources import ColumnSource, StackedSource
from ..._runtime import Array, Block, tuning, warn
from ..._runtime.blocks import multiply
from ..._runtime.noise import PIECE
from ...core._internal import RowFactor, sum_over_chunks
from ._elimination import Elimination, Rule
from ._tall import eliminate_tall
from ._units import unit_columns, unit_factor

_ROUNDING = 1e-10  # by which a factor may exceed its limit, so that a limit of 1 can be met


class Design:
    """The columns of X at length 1, or their row factor."""

    def __init__(self, source: ColumnSource) -> None:
        (d, n), self._source = source.shape, source
        self._form: Array | RowFactor | None
        # Below twice as many rows as columns, a copy is no larger than the factor's work.
        if source.has_rows and n and d >= (n if source.is_sparse else 2 * n):
            self._form, self.units = unit_factor(source)
        else:
            self._form, self.units = unit_columns(source)

    def decide(self, rule: Rule, max_vif: float | None) -> Elimination:
        """Judge the columns. Only those that are dropped for the limit have `inflations`."""
        if max_vif is None or not min(self._source.shape):
            return self._eliminate(rule)
        # Factors need a constant, which X may lack, so an elimination of their own finds them.
        # A column that the rule then drops has no factor, and should not have lifted any.
        max_vif, is_explained = max_vif * (1 + _ROUNDING), np.zeros(len(rule.tolerances), bool)
        for _ in range(tuning().most_inflation_rounds):
            peaks = self._peaks(replace(rule, is_refused=is_explained, max_vif=max_vif))
            is_inflated = peaks > max_vif
            found = self._eliminate(replace(rule, is_refused=is_inflated), keeps=True)
            before = is_explained
            is_explained = (peaks > 0) & ~is_inflated & ~found.is_kept
            if np.array_equal(is_explained, before):
                break
        else:
            warn(
                "max_vif is met, but it and the tolerances drop so many columns for each other "
                "that some might still be added; apply the tolerances in a call of their own first",
                UserWarning,
            )
            found = self._eliminate(replace(rule, is_refused=is_inflated | before))
        is_refused = is_inflated & ~found.is_explained()
        found.inflations[is_refused] = peaks[is_refused]
        return found

    def _eliminate(self, rule: Rule, keeps: bool = False) -> Elimination:
        if isinstance(form := self._form, RowFactor):
            return eliminate_tall(form, self.units.weights, rule)
        matrix = unit_columns(self._source)[0] if form is None else form
        self._form = matrix.copy(order="F") if keeps else None  # it is about to be overwritten
        return Elimination(matrix, rule)

    def _peaks(self, rule: Rule) -> Array:
        """Return the largest factor that each column gives, with a constant in front of X."""
        d, form = self._source.shape[0], self._form
        assert rule.is_refused is not None
        rule = replace(
            rule,
            tolerances=np.zeros(len(rule.tolerances) + 1),
            is_rounded=None if rule.is_rounded is None else np.append(False, rule.is_rounded),
            is_refused=np.append(False, rule.is_refused),
        )
        if isinstance(form, RowFactor):
            assert form.gram is not None
            rows = StackedSource(np.broadcast_to(form.rows.dtype.type(1), (1, d)), form.rows)
            sums = sum_over_chunks(form.rows, "means", _sums, (1, len(form.gram)))
            G = np.block([[np.full((1, 1), d), sums], [sums.conj().T, form.gram]])
            first, weights = (
                RowFactor.of_gram(rows, 0, G, True),
                np.append(d**-0.5, self.units.weights),
            )
            return eliminate_tall(first, weights, rule).inflations[1:]
        matrix = np.empty((d, len(rule.tolerances)), np.result_type(rule.dtype, float), order="F")
        matrix[:, 0] = 1 / math.sqrt(d)
        matrix[:, 1:] = unit_columns(self._source)[0] if form is None else form
        return Elimination(matrix, rule).inflations[1:]


def _sums(chunk: Block) -> Array:
    """Sum a block of X's rows, which arrives transposed, in double precision."""
    wide = np.result_type(chunk.dtype, np.float64)
    return multiply(
        np.ones((1, chunk.shape[1]), wide), chunk.T.astype(wide, copy=False), PIECE // 8
    )
