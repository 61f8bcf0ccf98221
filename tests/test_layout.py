"""Imports point one way, and the optional packages stay optional."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import seqrcs

ROOT = Path(seqrcs.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
BELOW_CORE = {"_runtime", "_inputs", "_stored"}
MAY_IMPORT = {
    "_stored": set(),
    "_runtime": {"_runtime"},
    "_inputs": {"_runtime", "_inputs"},
    **dict.fromkeys(["core", "gallery", "plot"], BELOW_CORE | {"core"}),
    **dict.fromkeys(["applications", "interop"], BELOW_CORE | {"core", "applications"}),
}


def imports_by_module():
    graph = {}
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                name = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                members = {f"{name}.{alias.name}" for alias in node.names}
                names |= {member if member in MODULES else name for member in members}
        module = ".".join(parts).removesuffix(".__init__")
        graph[module] = {name for name in names if name.startswith("seqrcs.")}
    return graph


def test_layers_import_downwards_only():
    graph = imports_by_module()
    assert "seqrcs.core._driver" in graph["seqrcs.applications.deim"]
    for module, imported in graph.items():
        if module != "seqrcs":
            layers = {name.split(".")[1] for name in imported}
            assert layers <= MAY_IMPORT[module.split(".")[1]], module


def test_no_modules_import_each_other():
    graph = imports_by_module()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)  # a cycle raises


def test_importing_loads_no_optional_package():
    program = "import sys, seqrcs.applications, seqrcs.gallery, seqrcs.plot; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    optional = {"dask", "h5py", "matplotlib", "pandas", "pymor", "sklearn", "tqdm", "zarr"}
    assert "seqrcs.core" in loaded
    assert not optional & set(loaded)
