"""Every public function, constructor and method, found by inspection so that none is missed."""

import importlib
import inspect

MODULES = ["core", "applications", "plot", "interop.sklearn", "interop.pymor", "interop.pysensors"]


def _members(kind):
    for name in dir(kind):
        member = getattr(kind, name, None)
        is_public = not name.startswith("_") or "matmul" in name
        is_own = inspect.isfunction(member) and member.__module__.startswith("seqrcs")
        if is_public and is_own:
            yield f"{kind.__name__}.{name}", member


def _callables():
    for path in MODULES:
        module = importlib.import_module(f"seqrcs.{path}")
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.isclass(value):
                yield f"plot.{name}" if path == "plot" else name, value
                continue
            yield from _members(value)
            if hasattr(value, "fit") or hasattr(value, "sketch"):  # callers do not build results
                yield name, value


PARAMETERS = {
    name: [key for key in inspect.signature(value).parameters if key != "self"]
    for name, value in _callables()
}
MATRICES = {"A", "K", "X", "U", "snapshots", "fields", "field", "basis_matrix"}
TAKE_DATA = {name for name, keys in PARAMETERS.items() if keys and keys[0] in MATRICES}
