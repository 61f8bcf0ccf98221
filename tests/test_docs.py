"""The manual's examples print what it shows, its reference is complete, and its links work."""

import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLE = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
PUBLIC = ["core", "applications", "gallery", "plot"]
PUBLIC += ["interop.sklearn", "interop.pymor", "interop.pysensors"]


def name_of(path):
    return path.name


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(PAGES[p])], ids=name_of)
@pytest.mark.filterwarnings("error::UserWarning:example")
def test_examples_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in EXAMPLE.finditer(PAGES[page]):
        above = "\n" * PAGES[page].count("\n", 0, example.start(1))
        exec(compile(above + example[1], page, "exec"), namespace)
        printed = capsys.readouterr().out
        assert example[2] is None or printed == example[2]
    plt.close("all")
    for picture in tmp_path.glob("*.png"):
        assert f"]({picture.name})" in PAGES[page]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_commands_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for script in re.findall(r"\./run (\S+\.py)", PAGES[page]):
        assert (ROOT / script).exists()


def call_of(function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return function.__name__ + str(inspect.Signature(parameters)).replace("'", '"')


@pytest.mark.parametrize("module", PUBLIC)
def test_the_reference_has_every_public_name(module):
    module, reference = importlib.import_module(f"seqrcs.{module}"), PAGES[ROOT / "docs/api.md"]
    for name in module.__all__:
        value = getattr(module, name)
        if f"\n| `{name}` |" not in reference:
            assert f"`{call_of(value)}`" in reference
            continue
        row = reference.split(f"\n| `{name}` |")[1].partition("\n")[0]
        members = {*value.__dataclass_fields__, *dir(value)}
        assert set(re.findall(r"`(\w+)", row)) == {m for m in members if not m.startswith("_")}
