"""One threaded level: a shared pool of workers, each of which calls single-threaded BLAS.

NumPy and SciPy load separate BLAS thread pools, whose idle threads spin and slow each other and
any compiled kernel. So while a call runs, BLAS is held to one thread and the library spreads
blocks over as many workers as BLAS had.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import cache
from queue import SimpleQueue
from typing import TypeVar

from .blas_limits import single_threaded_blas
from .cgroups import core_limits

T = TypeVar("T")
R = TypeVar("R")


class _Workers:
    """Starts threads as they are first needed, and keeps them.

    `ThreadPoolExecutor` refuses work once the main thread has ended, which rules out calls from
    `atexit` and from threads that outlive it. Daemon threads need no such shutdown.
    """

    def __init__(self) -> None:
        self._tasks: SimpleQueue[tuple[Future[None], Callable[[], None]]] = SimpleQueue()
        self._lock = threading.Lock()
        self._size = 0

    def grow(self, size: int) -> int:
        """Return how many of `size` threads are at hand; the system may refuse new ones."""
        with self._lock, suppress(RuntimeError):
            while self._size < size:
                name = f"seqrcs_{self._size}"
                threading.Thread(target=self._serve, name=name, daemon=True).start()
                self._size += 1
        return min(size, self._size)

    def submit(self, task: Callable[[], None]) -> Future[None]:
        """Queue a task for the next free thread."""
        future: Future[None] = Future()
        self._tasks.put((future, task))
        return future

    def _serve(self) -> None:
        while True:
            _run(*self._tasks.get())  # in a call of its own, so an idle thread holds no arrays


def _run(future: Future[None], task: Callable[[], None]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            task()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(None)


class _Local(threading.local):
    workers = 0  # zero outside `one_threaded_level`
    stop: threading.Event | None = None  # set while this thread works on a share of a map


_local = _Local()


@cache
def _pool() -> _Workers:
    return _Workers()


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


def shares(length: int, narrowest: int, widest: int) -> list[slice]:
    """Cut a range into equal parts, as many for each thread unless they would be too narrow."""
    threads = worker_count()
    count = min(-(-length // (widest * threads)) * threads, -(-length // narrowest))
    return [slice(length * part // count, length * (part + 1) // count) for part in range(count)]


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
