"""What all results share, and how their pickles stay independent of where the code lives."""

import sys
from importlib import import_module
from typing import Any

from .types import Indices

# Modules that earlier pickles name, and where their contents are now. The last four are named in
# the task graphs of lazy results.
_FORMER_MODULES = {
    "seqrcs.core._embeddings": "seqrcs.core",
    "seqrcs.core._leverage": "seqrcs.core",
    "seqrcs.applications._cur": "seqrcs.applications",
    "seqrcs.applications._interpolative": "seqrcs.applications",
    "seqrcs.applications._lu_result": "seqrcs.applications",
    "seqrcs.applications._tucker": "seqrcs.applications",
    "seqrcs.applications._skeleton": "seqrcs.core._fit",
    "seqrcs.core._search": "seqrcs.core",
    "seqrcs.core._search.fit": "seqrcs.core._fit",
    "seqrcs.core._blocks": "seqrcs._runtime.blocks",
}


def publish(name: str) -> None:
    """Make a package's public classes pickle under its name, and answer to its former modules."""
    package = sys.modules[name]
    for public in package.__all__:
        if isinstance(value := getattr(package, public), type):
            value.__module__ = name
    for former, present in _FORMER_MODULES.items():
        if former.startswith(name):
            sys.modules[former] = import_module(present)


def read_only(array: Any) -> Any:
    """Protect an array that a result owns, and that its other figures depend on."""
    if hasattr(array, "setflags"):
        array.setflags(write=False)
    return array


def abbreviate(indices: Indices, most: int = 6) -> str:
    """Format indices for a short repr."""
    shown = ", ".join(map(str, indices[:most].tolist()))
    return f"[{shown}]" if len(indices) <= most else f"[{shown}, ... {len(indices)} in all]"
