"""Checks of scalar arguments, each with an error that names the remedy."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .._runtime import Seed


def is_integer(value: Any) -> bool:
    """Tell whether `value` is of an integer type. Testing for the abstract type is slow."""
    return type(value) is int or isinstance(value, numbers.Integral)


def check_count(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not is_integer(value):
        remedy = f"pass an int of at least {minimum}{_tolerance_in_place_of(name, value)}"
        raise TypeError(f"{name}={value!r} is not an integer; {remedy}")
    if int(value) < minimum:
        raise ValueError(f"{name}={value} is too small; pass an int of at least {minimum}")
    return int(value)


def _tolerance_in_place_of(name: str, value: Any) -> str:
    """SciPy and scikit-learn read a fraction in the place of a rank as an accuracy."""
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        if name.partition("[")[0] in ("k", "ranks"):
            return f", or for a tolerance write rtol={float(value):g}"
        if name == "rank":
            return ", or for the share that a POD keeps write energy=0.99, say"
    return ""


def check_real(name: str, value: Any) -> float:
    """Return `value` as a float that is not NaN."""
    if isinstance(value, bool) or not isinstance(value, float | numbers.Real):
        raise TypeError(f"{name}={value!r} is not a real number; pass a float")
    if math.isnan(value):
        raise ValueError(f"{name}={value} is not a number; pass a float")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r} is not a bool; pass True or False")
    return bool(value)


def check_f(f: Any) -> float:
    """Return the bound on scores as a float above 1."""
    bound = check_real("f", f)
    if not 1 < bound < math.inf:
        raise ValueError(f"f={f} must be finite and greater than 1; 2 is usual and 1.05 is tight")
    return bound


def check_tolerance(name: str, value: Any) -> float:
    """Return a tolerance as a finite, non-negative float."""
    tolerance = check_real(name, value)
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"{name}={value} must be finite and at least 0; pass, say, {name}=1e-6")
    return tolerance


def check_rtol(rtol: Any) -> float:
    """Return a relative tolerance."""
    return check_tolerance("rtol", rtol)


def check_target(k: Any, rtol: Any, shape: tuple[int, int]) -> tuple[int | None, float | None]:
    """Return the rank and the tolerance, of which at least one must be given."""
    if k is None and rtol is None:
        raise ValueError("k and rtol are both None; pass a number of columns, a tolerance, or both")
    if k is not None:
        k = check_count("k", k)
        if k > min(shape):
            raise ValueError(
                f"k={k} exceeds the largest possible rank of a {shape[0]} x {shape[1]} matrix; "
                f"pass k <= {min(shape)}"
            )
    return k, None if rtol is None else check_rtol(rtol)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown; pass {' or '.join(map(repr, choices))}")
    return value


def check_trans(trans: Any) -> str:
    """Return "N", "T" or "H" for any of SciPy's and LAPACK's ways to name a transpose."""
    spellings = {0: "N", 1: "T", 2: "H", "N": "N", "T": "T", "H": "H", "C": "H"}
    key: Any = trans.upper() if isinstance(trans, str) else trans
    if not isinstance(key, str | numbers.Integral | np.bool_) or key not in spellings:
        raise ValueError(
            f"trans={trans!r} is unknown; pass 'N' or 0, 'T' or 1 for the transpose, "
            "or 'H', 'C' or 2 for the adjoint"
        )
    return spellings[key]


def check_seed(rng: Seed) -> None:
    """Raise as `check_rng` does, without the time that seeding a generator takes."""
    if not (rng is None or (type(rng) is int and rng >= 0)):
        check_rng(rng)


def check_rng(rng: Seed) -> np.random.Generator:
    """Return a generator as Scientific Python's SPEC 7 prescribes."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng={rng!r} cannot seed a generator; pass None, a non-negative int or a "
            "numpy.random.Generator"
        ) from error
