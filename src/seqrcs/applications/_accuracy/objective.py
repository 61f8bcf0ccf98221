"""What the decompositions ask of a selection, beyond the caller's own objective."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, TypeVar

from ...core._internal import Request, Volume

T = TypeVar("T")
G = TypeVar("G")

MAXVOL_F = 1.05
"""Interpolation magnifies the error least from rows of nearly maximal volume."""


def no_worse_than_default(
    build: Callable[[Request, G], T], request: Request, error: Callable[[T], Any], rng: G
) -> T:
    """Build a decomposition; for the "error" objective keep the default's if that is better.

    A selection has the least error only on what it sees: a sketch, one mode, or columns alone.
    The default draws from a copy of `rng`, so both objectives get the same numbers. `rng` is None
    if `build` has its own seeds.
    """
    if not request.objective.seeks_error:
        return build(request, rng)
    default = build(replace(request, objective=Volume(request.objective.f)), deepcopy(rng))
    return min(build(request, rng), default, key=error)
