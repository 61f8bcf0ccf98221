"""Certify without scoring every column.

A swap with position i scores at most ``omega[i] * |a_j|``. The longest columns are among the
candidates, which are scored exactly, so one bound covers all the others.
"""

from dataclasses import replace

import numpy as np

from ..._inputs.sources import DenseSource
from ..._runtime import Array, tuning
from ..._runtime.blocks import adjoint, squared_norms
from ..._runtime.noise import eps
from .._certify.basis import Basis
from .._certify.rules import Rules
from .._certify.scan import Scan, scan
from .._request import Pool
from .._sketch.survey import Survey


def screened_scan(surveyed: Survey, rules: Rules, basis: Basis, pool: Pool | None) -> Scan:
    """Scan only what the norms cannot settle, or all of A if that would save or prove too little.

    The pool must hold the survey's long columns.
    """
    assert pool is not None
    source = surveyed.source
    d, n = source.shape
    bounds = np.sqrt(basis.omega2, dtype=np.float64) * surveyed.cap
    bounds *= 1 + (d + 8) * eps(source.dtype)  # the norms are rounded too
    unsettled = np.flatnonzero(bounds > rules.cutoff)
    # Below full rank the residuals are needed for any row, so all rows must be settled.
    # At full rank, leaving out under a fifth of the rows would save nothing.
    is_worthwhile = len(unsettled) <= (0.8 * d if basis.rank == d else 0)
    threshold = rules.threshold(basis.rank, source.dtype)
    is_complete = basis.rank >= rules.limit or surveyed.cap <= threshold
    if d * n < tuning().norm_screen_entries or not is_worthwhile or not is_complete:
        return scan(source, basis, rules)

    own = scan(DenseSource(pool.columns), pool.local(basis), rules.for_pool())
    found = replace(
        own, shortlist=replace(own.shortlist, indices=pool.indices[own.shortlist.indices])
    )
    if len(unsettled):
        found = scan(source, basis, rules, rows=unsettled)
    elif basis.rank < d:
        outside = max(surveyed.energy - _energy(pool.columns), 0)
        outside += (d + 8) * eps(source.dtype) * surveyed.energy
        energy = own.residual_energy + outside
        # A bound far above the residual that the sketch shows would mislead, true though it is.
        sketch = surveyed.sketch
        if sketch is None or energy > 2 * (_energy(sketch) - _energy(adjoint(basis.Q) @ sketch)):
            return scan(source, basis, rules)
        largest = max(own.largest_residual, surveyed.cap)
        found = replace(found, residual_energy=energy, largest_residual=largest)

    bounds[unsettled] = 0
    return replace(
        found,
        f=max(found.f, own.f, float(bounds[rules.n_forced :].max(initial=0))),
        f_unrestricted=max(found.f_unrestricted, own.f_unrestricted, float(bounds.max(initial=0))),
        exact=False,
    )


def _energy(columns: Array) -> float:
    return float(squared_norms(columns).sum(dtype=np.float64))
