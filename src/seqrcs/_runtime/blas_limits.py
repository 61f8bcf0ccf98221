"""Hold BLAS to one thread for a while, and leave the caller's setting as it was."""

import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

_PROCESS_WIDE_SYMBOLS = (
    *(f"{p}openblas_{{}}_num_threads{s}" for p in ("", "scipy_") for s in ("", "64_", "_64")),
    "bli_thread_{}_num_threads",
    "flexiblas_{}_num_threads",
)


class _Library(NamedTuple):
    get: Callable[[], int | None]
    set: Callable[[int], Any]
    per_thread: bool
    set_returns_previous: bool = False
    show: Callable[[bool], None] = lambda is_held: None  # other threads the saved limit, or not


@cache
def _libraries() -> list[_Library]:
    listed = ThreadpoolController().select(user_api="blas").lib_controllers
    # A serial build that another package brought along says nothing about the user's wishes.
    # If there is no other it is NumPy's own, and it may not be safe to call from two threads.
    threaded = [c for c in listed if _layer(c) not in ("disabled", "sequential")]
    return [_describe(controller) for controller in threaded or listed]


def _layer(controller: Any) -> str | None:
    return getattr(controller, "threading_layer", None)


def _describe(controller: Any) -> _Library:
    get, is_mkl = controller.get_num_threads, controller.internal_api == "mkl"
    if is_mkl or (controller.internal_api == "openblas" and _layer(controller) == "openmp"):
        return _Library(get, controller.set_num_threads, True, set_returns_previous=is_mkl)
    for symbol in _PROCESS_WIDE_SYMBOLS:
        if hasattr(controller.dynlib, symbol.format("set")):
            return _shared(controller.dynlib, symbol.format("get"), symbol.format("set"))
    return _Library(get, controller.set_num_threads, per_thread=False)


def _shared(handle: Any, getter: str, setter: str) -> _Library:
    """Let other threads' threadpoolctl read and write the saved limit while calls hold it down.

    Otherwise a `threadpool_limits` block that begins during a call would save our 1, and put it
    back for good if it ends after the call. All its controllers of a library share this handle,
    which has its own functions back whenever no call is under way.
    """
    get, set_ = getattr(handle, getter), getattr(handle, setter)

    def get_limit() -> int:
        with _holders.lock:
            return _holders.saved[library] if _holders.hides(library) else get()

    def set_limit(limit: int) -> None:
        with _holders.lock:
            if _holders.hides(library):
                _holders.saved[library] = limit
            else:
                set_(limit)

    def show(is_held: bool) -> None:
        setattr(handle, getter, get_limit if is_held else get)
        setattr(handle, setter, set_limit if is_held else set_)

    # BLIS says -1 for 1. The lambdas also make the tuple hashable, which C functions are not.
    library = _Library(lambda: max(get(), 1), lambda limit: set_(limit), False, show=show)
    return library


class _Holders:
    """The threads whose calls are holding the process-wide limits down."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.threads: set[int] = set()
        self.saved: dict[_Library, int] = {}

    def hides(self, library: _Library) -> bool:
        return library in self.saved and threading.get_ident() not in self.threads

    def join(self) -> list[int]:
        with self.lock:
            self.threads.add(threading.get_ident())
            for library in _libraries():
                if not (library.per_thread or library in self.saved):
                    self.saved[library] = library.get() or 1
                    library.show(True)
                    library.set(1)
            return list(self.saved.values())

    def leave(self) -> None:
        with self.lock:
            self.threads.discard(threading.get_ident())
            if not self.threads:
                self.restore()

    def restore(self) -> None:
        for library, limit in self.saved.items():
            if library.get() == 1:  # any other value was set since, and stands
                library.set(limit)
            library.show(False)
        self.saved = {}


_holders = _Holders()


def _release_after_fork() -> None:
    """The calls under way in the parent's other threads will never finish in the child."""
    global _holders
    inherited, _holders = _holders, _Holders()
    inherited.lock = _holders.lock  # one of those threads may own the old one
    inherited.restore()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_after_fork)


def _environment_limits() -> list[int]:
    """Read the settings of a BLAS that threadpoolctl cannot see, such as Apple's Accelerate."""
    names = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    outermost = (os.environ.get(name, "").partition(",")[0].strip() for name in names)
    return [int(text) for text in outermost if text.isdecimal()]


class single_threaded_blas:
    """Limit BLAS to one thread, and give the limits that it had. A thread must not nest this."""

    def __enter__(self) -> list[int]:
        self._undo: list[tuple[_Library, int]] = []
        try:
            limits = _holders.join()
            own = [(library, library.get() or 1) for library in _libraries() if library.per_thread]
            for library, limit in own:
                # MKL returns 0 for a thread that follows the global limit, as it must do again.
                previous = library.set(1)
                self._undo.append((library, previous if library.set_returns_previous else limit))
                limits.append(limit)
            return [limit for limit in limits or _environment_limits() if limit > 0]
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        try:
            for library, limit in reversed(self._undo):
                library.set(limit)
        finally:
            _holders.leave()
