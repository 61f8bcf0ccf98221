"""The limits that Linux control groups, as Docker and Slurm use them, put on this process."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def memory_limits(root: Path = Path("/")) -> list[int]:
    """Return the limits in bytes of this process's group and of the groups above it."""
    limits = []
    for folder in _folders(root, "memory"):
        found = [_text(folder / "memory.max"), _text(folder / "memory.limit_in_bytes")]
        # Version 1 also tells the limit of the groups that a container cannot see.
        found += re.findall(r"hierarchical_memory_limit (\d+)", _text(folder / "memory.stat"))
        limits += [int(text) for text in found if text.isdecimal()]
    return limits


def core_limits(root: Path = Path("/")) -> list[int]:
    """Return the CPU quotas of the same groups, rounded up to whole cores."""
    limits = []
    for folder in _folders(root, "cpu"):
        version_1 = [_text(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        with suppress(ValueError):  # "max", or no such files
            quota, period = map(int, _text(folder / "cpu.max").split() or version_1)
            if quota > 0 and period > 0:
                limits.append(math.ceil(quota / period))
    return limits


def _folders(root: Path, controller: str) -> set[Path]:
    """Return the folders of the process's groups and of their ancestors, in both versions."""
    groups = {}  # version 2 has one hierarchy, and its name is empty
    for names, path in re.findall(r"^\d+:(.*?):(.*)$", _text(root / "proc/self/cgroup"), re.M):
        groups.update(dict.fromkeys(names.split(","), path))
    folders = set()
    for hierarchy, top, mount_point in _mounts(root, controller):
        group = PurePosixPath(groups.get(hierarchy, top))
        if group.is_relative_to(top) and ".." not in group.parts:
            inner = group.relative_to(top)
            folders |= {root / mount_point.lstrip("/") / part for part in (inner, *inner.parents)}
    return folders


def _mounts(root: Path, controller: str) -> Iterator[tuple[str, str, str]]:
    """Yield each mount's hierarchy, the group at its top, and its place; the usual ones first."""
    yield "", "/", "/sys/fs/cgroup"
    yield controller, "/", f"/sys/fs/cgroup/{controller}"
    line = r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S+ (\S+)$"
    for top, place, is_v2, options in re.findall(line, _text(root / "proc/self/mountinfo"), re.M):
        if is_v2 or controller in options.split(","):
            yield "" if is_v2 else controller, _unescaped(top), _unescaped(place)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
