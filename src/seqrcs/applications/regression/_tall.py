"""Decide the columns of a tall X on its row factor, which is refined until the verdicts are sure.

The order of the columns matters, so the factor is triangular. A refinement puts the residuals of
the columns whose verdicts or relations lack digits in their place.
"""

import numpy as np

from ..._runtime import Array, Indices
from ..._runtime.noise import magnified_floor
from ...core._internal import Preconditioner, RowFactor, until_accepted
from ._elimination import Elimination, Rule

_HARMLESS = 1e3  # terms this much longer than their sum leave its square half of its digits
_EXACT = 1e-6  # an error of this share of a residual, in quadrature, changes its twelfth digit


def eliminate_tall(first: RowFactor, weights: Array, rule: Rule) -> Elimination:
    """Decide the factor's columns, which the weights bring to length 1."""

    def judge(reduced: RowFactor) -> Elimination | Preconditioner:
        found = Elimination(
            np.multiply(reduced.factor, weights, order="F"), rule, is_triangular=True
        )
        cancels = found.is_explained() | (found.terms > _HARMLESS * found.residuals)
        columns = np.flatnonzero(cancels & (weights > 0))
        V = found.combinations(columns) * weights[:, None]
        if _is_sure(found, columns, np.sqrt(reduced.errors(np.arange(len(V)), V))):
            return found
        return Preconditioner.of_combinations(columns, V)

    return until_accepted(first, judge)


def _is_sure(found: Elimination, columns: Indices, errors: Array) -> bool:
    """Tell whether the kept columns stay above their limits, and the relations hold to rounding."""
    residuals, limits = found.residuals[columns], found.limits(columns)
    is_clear = (4 * errors) ** 2 + np.minimum(limits, 1) ** 2 < residuals**2
    is_noise = errors <= magnified_floor(found.rank, found.terms[columns], np.float64) / 2
    is_sure = np.where(found.is_kept[columns], is_clear, is_noise)
    return bool((is_sure | (errors <= _EXACT * residuals)).all())
