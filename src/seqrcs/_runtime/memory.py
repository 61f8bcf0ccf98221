"""Refuse, before allocating it, an array that this machine cannot hold."""

import math
import os
import sys
from contextlib import suppress
from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from .cgroups import memory_limits


class TooLargeError(MemoryError, ValueError):
    """A request is too large for memory; a smaller argument is the usual remedy."""


@cache
def memory_bytes() -> int:
    """Return the memory of the machine, or of the container or job if that is less."""
    limits = [sys.maxsize]  # Windows does not overcommit, so there NumPy refuses in time
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits + memory_limits())


def require_memory(what: str, shape: tuple[int, ...], dtype: DTypeLike, remedy: str) -> None:
    """Raise `TooLargeError` if an array of this shape exceeds the machine's memory."""
    needed = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if needed > memory_bytes():
        raise TooLargeError(
            f"{what} would be {' x '.join(map(str, shape))} and need {needed / 1e9:,.1f} GB, "
            f"but this machine has {memory_bytes() / 1e9:,.1f} GB of memory; {remedy}"
        )
