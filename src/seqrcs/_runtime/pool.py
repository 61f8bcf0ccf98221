"""Worker threads that still serve while the interpreter shuts down.

`ThreadPoolExecutor` refuses work once the main thread has ended, which rules out calls from
`atexit` and from threads that outlive it. Daemon threads need no such shutdown.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue


class Pool:
    """Starts threads as they are first needed, and keeps them."""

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
