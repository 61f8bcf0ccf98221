"""The one place that decides how kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Serial and nogil: numba's own parallel backends abort after fork or under concurrent calls.
# These flags let sums vectorise; plain fastmath=True would also assume that NaN never occurs.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,  # nothing uses it, and it would take time to compile
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}


def kernel(function: F) -> F:
    """Compile `function` on first use, and keep the machine code on disk where that is possible."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # neither the install nor the user's cache folder is writable
        return cast(F, numba.njit(**_OPTIONS)(function))
    if hasattr(compiled, "_cache"):  # unless compiling is switched off
        compiled._cache = _OptionalCache(compiled._cache)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Like `kernel`, for what only kernels call. It needs no entry from Python, and no cache."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


class _OptionalCache:
    """numba's cache, except that a full disk or a damaged file only costs a compilation."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self._cache.flush()  # a fresh index lets the next save succeed
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            self._cache.save_overload(*arguments)
