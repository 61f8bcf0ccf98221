"""Answer a keyword of SciPy's, NumPy's or scikit-learn's with the spelling that it has here."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_SPELLINGS = {
    "rtol": ("tol", "eps", "rcond", "cond", "tolerance"),
    "k": ("rank", "n_components", "eps_or_k"),
    "rng": ("random_state", "seed"),
}
_NEEDLESS = {
    "mode": "the factors always have economic size",
    "pivoting": "it always pivots",
    "permute_l": "the result has A[perm] = L @ U",
    "p_indices": "the result has A[perm] = L @ U",
    "overwrite_a": "the input is never changed",
    "check_finite": "the input is always checked",
    "lwork": "the workspace is chosen for you",
}


def explains_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make a public function say what to pass in place of a foreign keyword."""
    own = inspect.signature(function).parameters
    remedies = {key: f"leave it out, as {reason}" for key, reason in _NEEDLESS.items()}
    for name in _SPELLINGS.keys() & own.keys():
        remedies |= dict.fromkeys(_SPELLINGS[name], f"pass {name} instead")

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for key in kwargs:
            if key in remedies and key not in own:
                raise TypeError(f"{function.__name__} takes no {key!r}; {remedies[key]}")
        return function(*args, **kwargs)

    return checked
