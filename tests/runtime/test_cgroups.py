"""Limits are read from control groups laid out as Slurm, systemd and Docker lay them out."""

import pytest

from seqrcs._runtime import memory
from seqrcs._runtime.cgroups import core_limits, memory_limits

UNLIMITED = 9223372036854771712

LAYOUTS = {
    "version 2, limited above the process's own group": {
        "proc/self/cgroup": "0::/slurm/job:7/step/task",
        "proc/self/mountinfo": "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
        "sys/fs/cgroup/slurm/memory.max": 9000,
        "sys/fs/cgroup/slurm/cpu.max": "800000 100000",
        "sys/fs/cgroup/slurm/job:7/memory.max": 4000,
        "sys/fs/cgroup/slurm/job:7/cpu.max": "250000 100000",
        "sys/fs/cgroup/slurm/job:7/step/task/memory.max": "max",
        "sys/fs/cgroup/slurm/job:7/step/task/cpu.max": "max 100000",
        "sys/fs/cgroup/slurm/job:8/memory.max": 1,
    },
    "version 2, in a namespace without /proc": {
        "sys/fs/cgroup/memory.max": 4000,
        "sys/fs/cgroup/cpu.max": "150000 50000",
    },
    "version 1 beside version 2, mounted elsewhere": {
        "proc/self/cgroup": "4:memory:/job/step\n3:cpuset:/other\n2:cpu,cpuacct:/batch/a\n0::/",
        "proc/self/mountinfo": (
            "33 32 0:30 / /my\\040groups/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
            "34 32 0:31 / /my\\040groups/cpuset rw - cgroup cgroup rw,cpuset\n"
            "36 32 0:33 / /my\\040groups/memory rw - cgroup cgroup rw,memory\n"
            "42 32 0:39 / /my\\040groups/unified rw - cgroup2 cgroup2 rw"
        ),
        "my groups/memory/job/memory.limit_in_bytes": 4000,
        "my groups/memory/job/step/memory.limit_in_bytes": UNLIMITED,
        "my groups/memory/other/memory.limit_in_bytes": 1,
        "my groups/cpu,cpuacct/batch/cpu.cfs_quota_us": 300000,
        "my groups/cpu,cpuacct/batch/cpu.cfs_period_us": 100000,
        "my groups/cpu,cpuacct/batch/a/cpu.cfs_quota_us": -1,
        "my groups/cpu,cpuacct/batch/a/cpu.cfs_period_us": 100000,
    },
    "version 1, in a container that sees only its own subtree": {
        "proc/self/cgroup": "4:memory:/docker/ab\n2:cpu:/docker/ab/job",
        "proc/self/mountinfo": (
            "33 32 0:30 /docker/ab /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu\n"
            "36 32 0:33 /docker/ab /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory"
        ),
        "sys/fs/cgroup/memory/memory.limit_in_bytes": UNLIMITED,
        "sys/fs/cgroup/memory/memory.stat": "rss 5\nhierarchical_memory_limit 4000\nswap 0",
        "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": 200001,
        "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": 100000,
    },
}


def lay_out(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_above_the_process_is_found(layout, tmp_path, monkeypatch):
    root = lay_out(tmp_path, LAYOUTS[layout])
    assert min(core_limits(root)) == 3
    monkeypatch.setattr(memory, "memory_limits", lambda: memory_limits(root))
    monkeypatch.setattr(memory, "memory_bytes", memory.memory_bytes.__wrapped__)
    memory.require_memory("this", (500,), float, "shrink it")
    with pytest.raises(MemoryError, match="this would be 501"):
        memory.require_memory("this", (501,), float, "shrink it")


@pytest.mark.parametrize(
    "files",
    [
        {},
        {"proc/self/cgroup": "?", "sys/fs/cgroup/memory.max": "", "sys/fs/cgroup/cpu.max": "1 0"},
        {"proc/self/cgroup": "0::/../elsewhere", "sys/fs/cgroup/memory.max": 1},
    ],
)
def test_absent_garbled_and_foreign_groups_set_no_limit(files, tmp_path):
    root = lay_out(tmp_path, files)
    assert memory_limits(root) == core_limits(root) == []
