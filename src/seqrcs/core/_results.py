"""What the core returns."""

import math
from dataclasses import dataclass
from typing import Any

from .._inputs.axes import Kept
from .._inputs.labels import Choice
from .._runtime import Indices, abbreviate, warn
from ._certify.scan import Certificate
from ._pivoted_qr import PivotedQR as PivotedQR  # the earliest pickles look for it here


@dataclass(frozen=True, eq=False)
class Selection:
    """The columns that `select_columns` chose.

    Attributes
    ----------
    indices : ndarray of int
        Distinct column positions in pivot order, forced ones first.
    rank : int
        How many of them are numerically independent. `independent` lists them.
    certificate : Certificate or None
        None if ``certify=False``.
    n_candidates : int
        The columns proposed for the second stage, the paper's p.
    labels : pandas.Index or None
        The chosen columns' labels, if the input had any. Without pandas they are an array.
    passes : int
        How many times the input was read.
    efficiency : float or None
        For an oversampled selection C of rank r, a proved lower bound on ``det(C C^H)^(1/r)``, as a
        share of the largest that any allowed k columns have. Otherwise None.
    target_error : float or None
        ``|target - C C^+ target|_F / |target|_F``, after any centring, if there was a target.
    """

    indices: Indices
    rank: int
    certificate: Certificate | None
    n_candidates: int
    labels: Any
    passes: int
    _independent: Indices | None = None  # absent from pickles of the first format
    efficiency: float | None = None
    _among: int | None = None  # how many columns there were; absent from the first two formats
    _axis: Kept = None  # of the chosen ones; likewise
    target_error: float | None = None

    def _choice(self) -> Choice:
        return Choice.of(self.indices, self._among, self._axis, self.labels)

    @property
    def independent(self) -> Indices:
        """The `rank` indices that the certificate covers: no padding, no dependent forced ones."""
        if self._independent is not None:
            return self._independent
        if self.rank < len(self.indices):
            warn(
                "this selection was stored without its independent columns, so these are its "
                "first `rank` indices; if it has forced columns that may depend on each other, "
                "select again",
                UserWarning,
            )
        return self.indices[: self.rank]

    def __repr__(self) -> str:
        design = (
            ""
            if self.efficiency is None
            else f", efficiency>={math.floor(1e3 * self.efficiency) / 1e3}"
        )
        fit = "" if self.target_error is None else f", target_error={self.target_error:.4g}"
        return (
            f"Selection(indices={abbreviate(self.indices)}, rank={self.rank}, "
            f"certificate={self.certificate}{design}{fit})"
        )
