"""What must hold of a finished decomposition, however many selections went into it."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..._runtime.warnings import warn
from ...core._driver import Request
from ...core._results import Certificate

R = TypeVar("R")


def no_worse_than_default(
    build: Callable[[Request], R],
    request: Request,
    error: Callable[[R], Any],
    rng: np.random.Generator | None = None,
) -> R:
    """Build a decomposition; for the "error" objective keep the default's if that is better.

    A selection has the least error only on what it sees: a sketch, one mode, or columns alone.
    `rng` is the generator that `build` draws from; both objectives get the same numbers.
    """
    if request.objective != "error":
        return build(request)
    start = deepcopy(rng)
    default = build(replace(request, objective="volume"))
    if rng and start:
        rng.bit_generator.state = start.bit_generator.state
    return min(build(request), default, key=error)


def warn_if_weak(request: Request, certificate: Certificate | None) -> None:
    """Report columns that were to meet f on the matrix of this certificate, and do not."""
    if request.objective == "volume" and certificate and certificate.f > request.f:
        warn(
            f"could not reach f={request.f}: rounding errors hide any further gain, and the "
            f"certificate reports f={certificate.f!r}; raise f, lower k or use double precision"
        )


def warn_if_missed(rtol: float | None, reached: float) -> None:
    """Report a tolerance that rounding errors put out of reach; 0 asks for the numerical rank."""
    if rtol and reached > rtol:
        warn(
            f"could not reach rtol={rtol:g}: rounding errors hide any further gain, and the error "
            f"reached is at most {reached:.3g}; raise rtol or use higher precision"
        )
