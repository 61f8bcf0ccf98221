"""Keep pickles independent of where the code lives."""

import sys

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
