"""Imports point one way, public paths stay, and the optional packages stay optional."""

import ast
import importlib
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import seqrcs

ROOT = Path(seqrcs.__file__).parent
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}
# From the bottom up. A module imports from its own layer and from those of earlier rows.
LAYERS = [
    ["_runtime"],
    ["_inputs.sources"],
    ["_inputs"],
    ["core._cost_model", "core._certify"],
    ["core._reduce"],
    ["core._sketch"],
    ["core._request"],
    ["core._pivot"],
    ["core._error", "core._design"],
    ["core._objectives"],
    ["core._routes"],
    ["core"],
    ["gallery", "plot", "applications._accuracy"],
    [
        f"applications.{name}"
        for name in ("cholesky", "deim", "lowrank", "lu_prrp", "regression", "sensors", "tensor")
    ],
    ["applications"],
    ["interop"],
]
HEIGHTS = {layer: height for height, row in enumerate(LAYERS) for layer in row}


def layer_of(module):
    return max((layer for layer in HEIGHTS if f"{module}.".startswith(f"{layer}.")), key=len)


def imports_of(module):
    path, names = PATHS[module], set()
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for member in (f"{base}.{alias.name}" for alias in node.names):
                is_module = (
                    member.removeprefix("seqrcs.") in PATHS and base != "seqrcs.applications"
                )
                names.add(member if is_module else base)
    return {name.removeprefix("seqrcs.") for name in names if name.startswith("seqrcs.")}


GRAPH = {module: imports_of(module) for module in PATHS}


def test_layers_import_downwards_only():
    assert set(map(layer_of, GRAPH)) == set(HEIGHTS)
    for module, imported in GRAPH.items():
        own = layer_of(module)
        for layer in set(map(layer_of, imported)) - {own}:
            assert HEIGHTS[layer] < HEIGHTS[own], f"{module} imports {layer}"


def test_the_core_is_reached_through_one_face():
    outside = [GRAPH[module] for module in GRAPH if not module.startswith("core")]
    used = {name for name in set().union(*outside) if name.startswith("core")}
    assert used == {"core", "core._internal"}


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(GRAPH).static_order()) == set(GRAPH)  # a cycle raises


@pytest.mark.parametrize(
    ("reader", "signs"),
    [
        ("pandas", r'import pandas|"pandas"'),
        ("xarray", r'import xarray|"xarray"'),
        ("sparse", r"issparse|\.tocs[cr]\(copy"),
        ("stores", r'import (h5py|zarr)|"(h5py|zarr)"'),
        ("dask", r'^ *(import|from) (dask|distributed)|"dask\.|__dask|\._meta|\.rechunk'),
    ],
)
def test_a_foreign_type_is_recognised_in_its_reader_alone(reader, signs):
    texts = {module: path.read_text(encoding="utf-8") for module, path in PATHS.items()}
    found = [module for module, text in texts.items() if re.search(signs, text, re.MULTILINE)]
    assert found == [f"_inputs.readers.{reader}"]


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("lu_prrp", ["lu_prrp", "lu_gepp", "LU"]),
        ("lowrank", ["lowrank", "cur", "InterpolativeDecomposition"]),
        ("tensor", ["hoid", "tensor_cur", "FiberTucker"]),
        ("deim", ["deim", "pod_deim", "Interpolation"]),
    ],
)
def test_each_application_can_be_imported_from_its_own_path(module, names):
    package = importlib.import_module(f"seqrcs.applications.{module}")
    for name in names:
        assert getattr(package, name) is getattr(seqrcs.applications, name)
        assert callable(getattr(package, name))


def test_importing_loads_no_optional_package():
    program = "import sys, seqrcs.applications, seqrcs.gallery, seqrcs.plot; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    optional = {"dask", "h5py", "matplotlib", "pandas", "pymor", "sklearn", "tqdm", "zarr"}
    assert "seqrcs.core" in loaded
    assert not optional & set(loaded)
