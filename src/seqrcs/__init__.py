"""Pick the most informative columns of a matrix, quickly and with a proof."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import core
from .core import select_columns

if TYPE_CHECKING:
    from . import applications, gallery, interop, plot

__all__ = ["applications", "core", "gallery", "interop", "plot", "select_columns"]
__version__ = "0.3.0"


def __getattr__(name: str) -> ModuleType:
    """Import the other subpackages on first use."""
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
