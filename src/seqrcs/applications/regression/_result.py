"""What `independent_columns` returns, and how it reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._runtime import Array, Indices
from ._elimination import Elimination

LISTED = 20  # relations in a repr
_TERMS = 6  # in one relation


@dataclass(frozen=True, eq=False)
class IndependentColumns:
    """The columns that `independent_columns` kept, and how they explain the others.

    Attributes
    ----------
    kept, dropped : ndarray of int
        Rising positions.
    relations : (len(kept), len(dropped)) ndarray
        ``X[:, dropped] ~ X[:, kept] @ relations``. Each column holds the least-squares
        coefficients on the kept columns before the dropped one, and zeros for those after it.
    kept_labels, dropped_labels : pandas.Index or None
        The columns' labels, if the input had any.
    """

    kept: Indices
    dropped: Indices
    relations: Array
    kept_labels: Any
    dropped_labels: Any
    _significant: tuple[Indices, ...]  # the rows that are more than noise, of the listed relations
    _inflations: tuple[float, ...] = ()  # positive where they were the reason; absent at first

    def __repr__(self) -> str:
        count, total = len(self.dropped), len(self.kept) + len(self.dropped)
        lines = [f"IndependentColumns: kept {len(self.kept)} of {total}, dropped {count or 'none'}"]
        for column, rows in enumerate(self._significant):
            name = _name(self.dropped, self.dropped_labels, column)
            if self._inflations and (factor := self._inflations[column]):
                lines.append(f"{name} would lift a variance inflation factor to {factor:.4g}")
            else:
                lines.append(f"{name} = {self._sum(rows, column)}")
        if count > len(self._significant):
            lines.append(f"... and {count - len(self._significant)} more")
        return "\n  ".join(lines)

    def _sum(self, rows: Indices, column: int) -> str:
        is_long = len(rows) > _TERMS
        terms = [
            _term(self.relations[row, column].item(), _name(self.kept, self.kept_labels, row))
            for row in (np.r_[rows[: _TERMS - 2], rows[-1]] if is_long else rows).tolist()
        ]
        if is_long:
            terms[-1] = f"... {terms[-1]} ({len(rows)} terms)"
        text = " ".join(terms)
        return f"-{text[2:]}" if text.startswith("-") else text[2:] or "0"


def significant_terms(found: Elimination, column: int, coefficients: Array) -> Indices:
    """List the terms of a relation among columns of length 1 that are more than noise.

    Noise of size e moves a coefficient by up to e over its column's distance from the others.
    Terms within that reach may still matter together, so a short list grows until it suffices.
    """
    noise, sizes = max(found.residuals[column], found.noise[column]), np.abs(coefficients)
    is_listed = sizes > noise
    small = np.flatnonzero(is_listed & (sizes < 1e-3 * sizes.max(initial=0)))
    unsure = small[sizes[small] * found.distances(small, found.is_kept[:column].sum()) <= noise]
    is_listed[unsure] = False
    for row in unsure[np.argsort(-sizes[unsure])]:
        if is_listed.sum() > _TERMS or found.residual_on(is_listed, column) <= 2 * noise:
            break
        is_listed[row] = True
    return np.flatnonzero(is_listed)


def _name(positions: Indices, labels: Any, place: int) -> str:
    """Name a column so that it cannot be taken for a number or for several terms."""
    if labels is None:
        return f"X[:, {positions[place]}]"
    label = labels[place : place + 1].tolist()[0]
    if not isinstance(label, str):
        return f"X[{label}]"
    return label if label[:1].isalpha() and not set(label) & set(" +-*=") else repr(label)


def _term(coefficient: complex, name: str) -> str:
    """Format a term to six digits, with its sign in front."""
    real, imaginary = coefficient.real, coefficient.imag
    if abs(imaginary) > 5e-7 * abs(real):
        if abs(real) > 5e-7 * abs(imaginary):
            return f"+ ({coefficient:.6g}) * {name}"
        sign, size = imaginary, f"{abs(imaginary):.6g}j"
    else:
        sign, size = real, f"{abs(real):.6g}"
    return f"{'-' if sign < 0 else '+'} {name if size == '1' else f'{size} * {name}'}"
