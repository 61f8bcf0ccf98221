"""One threaded level: a shared pool of workers, each of which calls single-threaded BLAS.

NumPy and SciPy load separate BLAS thread pools, whose idle threads spin and slow each other and
any compiled kernel. So while a call runs, BLAS is held to one thread and the library spreads
blocks over as many workers as BLAS had.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from .blas_limits import single_threaded_blas
from .cgroups import core_limits
from .pool import Pool

T = TypeVar("T")
R = TypeVar("R")


class _Local(threading.local):
    workers = 0  # zero outside `one_threaded_level`
    stop: threading.Event | None = None  # set while this thread works on a share of a map


_local = _Local()


@cache
def _pool() -> Pool:
    return Pool()


if hasattr(os, "register_at_fork"):  # the child has none of the parent's workers
    os.register_at_fork(after_in_child=_pool.cache_clear)


_quotas = cache(core_limits)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def one_threaded_level() -> Iterator[None]:
    """Hold BLAS to one thread and let `parallel_map` use the threads that it had."""
    if _local.workers:
        yield
        return
    with single_threaded_blas() as limits:
        try:
            _local.workers = min([_usable_cores(), *_quotas(), *limits])
            yield
        finally:
            _local.workers = 0


def worker_count() -> int:
    """Return how many threads a `parallel_map` started here would use."""
    return 1 if _local.stop is not None else max(_local.workers, 1)


def stop_requested() -> bool:
    """Tell a long task that another task of its map has failed, or that the user interrupted."""
    return _local.stop is not None and _local.stop.is_set()


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply `function` to the items, started in order, on the calling thread and the pool."""
    n_helpers = min(worker_count(), len(items)) - 1
    if n_helpers <= 0:
        return [function(item) for item in items]

    results: dict[int, R] = {}
    queue = iter(range(len(items)))
    queue_lock = threading.Lock()
    stop = threading.Event()

    @one_threaded_level()
    def drain() -> None:
        try:
            _local.stop = stop
            while not stop.is_set():
                with queue_lock:
                    position = next(queue, None)
                if position is None:
                    return
                results[position] = function(items[position])
        except BaseException:
            stop.set()
            raise
        finally:
            _local.stop = None

    helpers = []
    try:
        helpers += [_pool().submit(drain) for _ in range(_pool().grow(n_helpers))]
        drain()
        # A helper that has not started is queued behind another call's work and is not needed.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    finally:
        stop.set()
        wait([helper for helper in helpers if not helper.cancel()])
    return [results[position] for position in range(len(items))]
