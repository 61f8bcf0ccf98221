"""What all results share, and how their pickles stay independent of where the code lives."""

import sys
from typing import Any

from .types import Indices

# Modules that earlier pickles name, under the public package that has their contents now.
_FORMER_MODULES = {
    "seqrcs.core": ("_embeddings", "_leverage"),
    "seqrcs.applications": ("_cur", "_interpolative", "_lu_result", "_tucker"),
}


def publish(name: str) -> None:
    """Make a package's public classes pickle under its name, and answer to its former modules."""
    package = sys.modules[name]
    for public in package.__all__:
        if isinstance(value := getattr(package, public), type):
            value.__module__ = name
    for former in _FORMER_MODULES[name]:
        sys.modules[f"{name}.{former}"] = package


def read_only(array: Any) -> Any:
    """Protect an array that a result owns, and that its other figures depend on."""
    if hasattr(array, "setflags"):
        array.setflags(write=False)
    return array


def abbreviate(indices: Indices) -> str:
    """Format indices for a short repr."""
    shown = ", ".join(map(str, indices[:6].tolist()))
    return f"[{shown}]" if len(indices) <= 6 else f"[{shown}, ... {len(indices)} in all]"
