"""Hold BLAS to one thread for a while, and leave the caller's setting as it was."""

import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController


class _Library(NamedTuple):
    get: Callable[[], int | None]
    set: Callable[[int], Any]
    per_thread: bool


def _describe(controller: Any) -> _Library:
    is_openblas = controller.internal_api == "openblas"
    if controller.internal_api == "mkl" or (is_openblas and controller.threading_layer == "openmp"):
        return _Library(controller.get_num_threads, controller.set_num_threads, per_thread=True)
    # threadpoolctl lets only one thread set OpenBLAS's process-wide limit and ignores the others.
    # Here the call that leaves last restores it, from whichever thread, so use OpenBLAS's setter.
    for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
        setter = getattr(controller.dynlib, f"{prefix}openblas_set_num_threads{suffix}", None)
        if is_openblas and setter is not None:
            return _Library(controller.get_num_threads, setter, per_thread=False)
    return _Library(controller.get_num_threads, controller.set_num_threads, per_thread=False)


@cache
def _libraries() -> list[_Library]:
    return [_describe(c) for c in ThreadpoolController().select(user_api="blas").lib_controllers]


_Saved = list[tuple[_Library, int]]


def _current_limits(per_thread: bool) -> _Saved:
    return [(lib, lib.get() or 1) for lib in _libraries() if lib.per_thread == per_thread]


def _apply(limits: _Saved, override: int | None = None) -> None:
    for library, limit in limits:
        library.set(override or limit)


class _Holders:
    """The calls that are holding the process-wide limits down."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.tickets: set[object] = set()
        self.saved: _Saved = []


_holders = _Holders()


def _release_after_fork() -> None:
    """The calls under way in the parent's other threads will never finish in the child."""
    global _holders
    _apply(_holders.saved)
    _holders = _Holders()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_after_fork)


@contextmanager
def single_threaded_blas() -> Iterator[list[int]]:
    """Limit BLAS to one thread, and yield the limits that its libraries had."""
    holders, ticket = _holders, object()
    own = _current_limits(per_thread=True)
    try:
        _apply(own, 1)
        with holders.lock:
            holders.tickets.add(ticket)
            if not holders.saved:
                holders.saved = _current_limits(per_thread=False)
                _apply(holders.saved, 1)
        yield [limit for _, limit in own + holders.saved]
    finally:
        _apply(own)
        with holders.lock:
            holders.tickets.discard(ticket)
            if not holders.tickets:
                _apply(holders.saved)
                holders.saved = []
