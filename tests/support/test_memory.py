import ctypes
import os
from types import SimpleNamespace

import pytest

from newtonx._support import memory

V2 = "30 23 0:26 {top} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "36 32 0:33 {top} /sys/fs/cgroup/memory rw,relatime - cgroup cgroup rw,memory"


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "expected"),
    [
        pytest.param(
            "0::/slurm/job_7/step_0",
            V2.format(top="/"),
            {
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/memory.max": 4000,
                "slurm/memory.max": 9000,
                "slurm/job_8/memory.max": 1,
            },
            4000,
            id="a job in version 2",
        ),
        pytest.param(
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
            V1.format(top="/"),
            {
                "memory/memory.limit_in_bytes": 2**63,
                "memory/slurm/job_7/memory.limit_in_bytes": 3000,
                "memory/other/memory.limit_in_bytes": 1,
            },
            3000,
            id="a job in version 1",
        ),
        pytest.param(
            "4:memory:/docker/abc/inner",
            V1.format(top="/docker/abc"),
            {"memory/memory.limit_in_bytes": 5000, "memory/inner/memory.limit_in_bytes": 2000},
            2000,
            id="a group inside a container",
        ),
        pytest.param(
            "4:cpu,memory:/a:b",
            r"36 32 0:33 / /sys/fs/cgroup/my\040tree rw - cgroup none rw,cpu,memory,clone_children",
            {"my tree/a:b/memory.limit_in_bytes": 1000},
            1000,
            id="an unusual mount",
        ),
        pytest.param("0::/../outside", V2.format(top="/"), {"memory.max": 6000}, 6000, id="outside the namespace"),
        pytest.param("", "", {"memory.max": 7000}, 7000, id="nothing in /proc"),
        pytest.param("0::/a", V2.format(top="/"), {"a/memory.max": "max"}, None, id="no limit"),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, groups, mounts, files, expected):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, content in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(memory._cgroup_limits(tmp_path), default=None) == expected


def test_windows_is_asked_where_there_is_no_sysconf(monkeypatch):
    def fill_in(status):
        status[1] = 64 * 2**30
        return ctypes.sizeof(status) == status[0] == 64

    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(
        ctypes, "windll", SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill_in)), False
    )
    assert memory._physical_memory() == 64 * 2**30


def test_an_unknown_size_is_not_taken_for_a_limit(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda _: -1, raising=False)
    assert memory._physical_memory() > 1e9
