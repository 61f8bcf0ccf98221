"""Imports of optional packages."""

import importlib
from typing import Any


def require(module: str, purpose: str, *, extra: str, package: str | None = None) -> Any:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}; run `pip install {package}`, "
            f"or install seqrcs with its [{extra}] extra"
        ) from error
