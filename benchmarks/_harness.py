"""Timing, memory and tables for the benchmarks."""

import argparse
import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

Section = Callable[[argparse.Namespace], None]


def main(
    description: str | None,
    sections: list[Section],
    paths: Mapping[str, str] | None = None,
) -> None:
    """Run the sections that the command line names, or all. `paths` adds options, with help."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"some of: {', '.join(by_name)}")
    parser.add_argument("--quick", action="store_true", help="use small sizes, to try the script")
    for option, help_text in (paths or {}).items():
        parser.add_argument(option, type=Path, metavar="PATH", help=help_text)
    options = parser.parse_args()
    if options.quick:
        print("Quick mode: the sizes are smaller than the headings say.")
    for name in set(options.sections) - set(by_name):
        parser.error(f"there is no section {name!r}; choose from {', '.join(by_name)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(packages)
    for name in options.sections or by_name:
        print(f"\n## {by_name[name].__doc__}", flush=True)
        by_name[name](options)


def timed(
    function: Callable[..., Any],
    setup: Callable[[], Any] | None = None,
    budget: float = 2.0,
    pause: float = 0.0,
) -> tuple[float, Any]:
    """Return the least time of repeated calls, and the last result. `setup` is not timed.

    Calls repeat for `budget` seconds, and at least twice, as the first may compile.
    """
    # The pause lets the last contestant's BLAS threads stop spinning.
    time.sleep(pause or min(budget / 10, 0.2))
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < budget and len(times) < 200):
        arguments = () if setup is None else (setup(),)
        result = None  # frees the last one first
        start = time.perf_counter()
        result = function(*arguments)
        times.append(time.perf_counter() - start)
    return min(times), result


def timed_peer(
    function: Callable[..., Any], setup: Callable[[], Any] | None = None, budget: float = 1.0
) -> tuple[float, Any]:
    """Like `timed`, with all BLAS threads or one, whichever suits the peer better."""
    with threadpool_limits(1, "blas"):
        serial = timed(function, setup, budget)[0]
    seconds, result = timed(function, setup, budget)
    return min(serial, seconds), result


def in_turns(*timers: Callable[[], float], rounds: int = 3) -> list[float]:
    """Return each timer's least result. Taking turns exposes all to the same drift in speed."""
    return [
        min(times)
        for times in zip(*([timer() for timer in timers] for _ in range(rounds)), strict=True)
    ]


def peak_bytes(function: Callable[[], Any]) -> int:
    """Return the most memory that Python and NumPy held during a call, beyond what they had."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def save(figure: Any, path: Path) -> None:
    """Write a figure, and say where."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nFigure: {path}")


class Table:
    """Prints a Markdown table a row at a time, which shows the progress too."""

    def __init__(self, *headings: str) -> None:
        print()
        self.row(*headings)
        print("|" + "---|" * len(headings))

    def row(self, *cells: Any) -> None:
        print("| " + " | ".join(map(cell, cells)) + " |", flush=True)


def cell(value: Any) -> str:
    """Format a figure to three digits."""
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= value < 1e5 else f"{value:#.3g}".rstrip(".")
    return "" if value is None else str(value)
