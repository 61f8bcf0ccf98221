"""Run the examples of the named pages, or of all, and keep the pictures that they save."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parent


def draw(page: Path) -> None:
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    if "savefig" not in (code := "".join(blocks)):
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(compile(code, page, "exec"), {"__name__": "example"})
        for picture in Path().glob("*.png"):
            with Image.open(picture) as image:  # a palette keeps it small
                image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                    DOCS / picture.name, optimize=True
                )
            print(f"Drew {DOCS / picture.name}")


if __name__ == "__main__":
    matplotlib.use("Agg")
    for name in sys.argv[1:] or sorted(DOCS.glob("*.md")):
        draw(Path(name).resolve())
