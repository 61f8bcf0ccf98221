"""Collinear regressors: keep each column unless the kept ones before it explain it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._inputs.arguments import check_real, check_tolerance
from ..._inputs.arrays import as_source
from ..._inputs.axes import labels_at
from ..._inputs.keywords import explains_keywords
from ..._inputs.labels import matrix_axis
from ..._inputs.readers.base import Axis
from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Matrix, one_threaded_level, read_only, warn, warn_if_missed
from ..._runtime.noise import eps
from ._design import Design
from ._doubts import hangs_on_rounding, warn_if_undecided
from ._elimination import Elimination, Rule
from ._result import LISTED, IndependentColumns, significant_terms
from ._units import Units, rounded_columns

__all__ = ["IndependentColumns", "independent_columns"]


@explains_keywords
def independent_columns(
    X: Matrix, *, rtol: float | None = None, atol: float = 0.0, max_vif: float | None = None
) -> IndependentColumns:
    """Keep each column of X unless the kept ones before it explain it.

    A column is dropped if its least-squares residual on those columns is rounding noise, or within
    either tolerance. With ``atol=0`` the answer does not depend on the columns' units, and it
    never depends on the order of the rows. A tall X is read in blocks of rows, usually twice.

    Parameters
    ----------
    X : (d, n) matrix as for `select_columns`
        Put the columns that you would rather keep first.
    rtol : float, optional
        Drop a column whose residual is at most `rtol` times its own norm. The default, like 0,
        allows only for rounding in X's precision, which grows with the terms of the relation.
    atol : float
        Drop a column whose residual has a 2-norm of at most `atol`. This catches a column that an
        earlier step, such as demeaning, has reduced to noise.
    max_vif : float, optional
        Also drop a column if keeping it would lift any variance inflation factor, its own or an
        earlier one's, above this. Factors are measured about the means, as if X had a constant,
        and a constant column has none. 5 and 10 are usual limits.

    Warns
    -----
    RuntimeWarning
        If rounding noise drops a column whose residual exceeds a positive `rtol`, or if a
        coefficient is beyond the floating-point range.
    UserWarning
        If the data's precision cannot decide a column, which it names.

    Examples
    --------
    >>> independent_columns([[1, 0, 2, 1], [1, 1, 1, 0], [1, 3, -1, 4]])
    IndependentColumns: kept 3 of 4, dropped 1
      X[:, 2] = 2 * X[:, 0] - X[:, 1]
    """
    return decide_columns(as_source(X, "X"), matrix_axis(X, 1), rtol, atol, max_vif)


@one_threaded_level()
def decide_columns(
    source: ColumnSource, axis: Axis | None, rtol: Any, atol: Any, max_vif: Any
) -> IndependentColumns:
    """Do the work of `independent_columns`, with the names of an axis."""
    rtol = 0.0 if rtol is None else check_tolerance("rtol", rtol)
    atol = check_tolerance("atol", atol)
    if max_vif is not None and not (max_vif := check_real("max_vif", max_vif)) >= 1:
        raise ValueError(f"max_vif={max_vif:g} is below 1, which no factor is; 5 and 10 are usual")
    design = Design(source)
    units = design.units
    rule = Rule(np.maximum(rtol, units.relative(atol)), source.dtype)
    found = design.decide(rule, max_vif)
    if hangs_on_rounding(found, source.dtype) and not (is_rounded := rounded_columns(source)).all():
        del found
        found = design.decide(replace(rule, is_rounded=is_rounded), max_vif)
    del design
    warn_if_undecided(found, rule.tolerances, source.dtype, axis)
    kept, dropped = np.flatnonzero(found.is_kept), np.flatnonzero(~found.is_kept)
    is_left = ~found.is_kept & (found.residuals > units.relative(atol)) & (found.inflations == 0)
    warn_if_missed(rtol, found.residuals[is_left].max(initial=0))
    coefficients = found.coefficients(dropped)
    coefficients[np.abs(coefficients) <= eps(source.dtype) * found.terms[dropped]] = 0
    significant = tuple(map(partial(significant_terms, found), dropped[:LISTED], coefficients.T))
    return IndependentColumns(
        kept=read_only(kept),
        dropped=read_only(dropped),
        relations=_relations(coefficients, found, units, source.dtype),
        kept_labels=labels_at(axis, kept),
        dropped_labels=labels_at(axis, dropped),
        _significant=significant,
        _inflations=tuple(found.inflations[dropped[:LISTED]].tolist()),
    )


def _relations(coefficients: Array, found: Elimination, units: Units, dtype: Any) -> Array:
    """Put the coefficients into X's units and type, overwriting them."""
    kept, dropped = np.flatnonzero(found.is_kept), np.flatnonzero(~found.is_kept)
    is_term = np.abs(coefficients) > found.noise[dropped]
    units.restore(coefficients, kept, dropped)
    with np.errstate(over="ignore"):
        relations = coefficients.astype(dtype, copy=False)
    is_lost = np.isinf(relations) | (relations == 0)
    relations[is_lost & ~is_term] = 0
    if (is_lost & is_term).any():
        warn(
            f"some relations have coefficients beyond the range of {dtype}, which became "
            "infinite or zero; the kept columns are right, but rescale X to read those relations"
        )
    return relations
