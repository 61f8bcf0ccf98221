"""Threads, BLAS, compilation, memory and arithmetic on blocks. Nothing here knows an algorithm."""

from .jit import kernel
from .memory import require_memory
from .optional import require
from .results import abbreviate, read_only
from .threads import one_threaded_level, parallel_map
from .tuning import tuning
from .types import NO_INDICES, Array, Block, Indices, Matrix, Seed
from .warnings import warn, warn_if_missed
