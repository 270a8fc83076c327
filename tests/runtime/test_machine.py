"""The cores and the memory that a machine and its containers allow."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from bvcr.runtime.machine import available_memory, usable_cores


def machine(root, files):
    for name, text in files.items():
        path = root / ("proc/self/cgroup" if name == "groups" else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    return root


def version_1_quota(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}


QUOTAS = {
    "no groups": ({}, 16),
    "no list of groups": ({"cpu.max": "200000 100000"}, 2),
    "v2, unlimited": ({"groups": "0::/", "cpu.max": "max 100000"}, 16),
    "v2, more than the machine": ({"groups": "0::/", "cpu.max": "6400000 100000"}, 16),
    "v2, nested": (
        {
            "groups": "0::/pod/job/step",
            "pod/cpu.max": "250000 100000",
            "pod/job/cpu.max": "800000 100000",
            "pod/job/step/cpu.max": "max 100000",
            "other/cpu.max": "100000 100000",
        },
        3,
    ),
    "v1, container": ({"groups": "3:cpu,cpuacct:/docker/abc", **version_1_quota("cpu", 50_000)}, 1),
    "v1, nested": (
        {
            "groups": "4:cpuset:/other\n3:cpu,cpuacct:/job\n0::/",
            **version_1_quota("cpu,cpuacct", -1),
            **version_1_quota("cpu,cpuacct/job", 400_000),
            **version_1_quota("cpu/other", 100_000),
        },
        4,
    ),
    "nonsense": ({"groups": "what\n0::/", "cpu.max": "100000 0"}, 16),
}


@pytest.mark.parametrize("name", QUOTAS)
def test_cores_respect_quotas(name, tmp_path, monkeypatch):
    files, cores = QUOTAS[name]
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(16), raising=False)
    assert usable_cores(machine(tmp_path, files)) == cores


VERSION_2 = {
    "groups": "0::/pod/job",
    "pod/job/memory.max": "max",
    "pod/memory.max": 900_000_000,
    "pod/memory.current": 500_000_000,
    "pod/memory.stat": "anon 7\ninactive_file 60000000\nactive_file 40000000",
}
VERSION_1 = {  # in a container, the group's own files are at the top
    "groups": "5:cpu:/other\n4:memory:/docker/abc",
    "memory/memory.limit_in_bytes": 700_000_000,
    "memory/memory.usage_in_bytes": 500_000_000,
    "memory/memory.stat": "inactive_file 5\ntotal_inactive_file 100000000",
}


ABOVE = {
    "memory/memory.limit_in_bytes": 2**63 - 4096,
    "memory/memory.stat": "hierarchical_memory_limit 600000000\nhierarchical_memsw_limit 5",
}


def without_stat(files):
    return {name: text for name, text in files.items() if not name.endswith(".stat")}


@pytest.mark.parametrize(
    ("files", "available"),
    [
        ({}, 1e9),
        (VERSION_2, 5e8),
        (VERSION_1, 3e8),
        (VERSION_1 | ABOVE, 1e8),
        (VERSION_2 | {"pod/memory.high": 600_000_000}, 2e8),
        (VERSION_2 | {"pod/memory.high": "max"}, 5e8),
        (VERSION_2 | {"pod/memory.max": "max", "pod/memory.high": 700_000_000}, 3e8),
        (without_stat(VERSION_2), 4e8),
        (without_stat(VERSION_1), 2e8),
    ],
)
def test_memory_respects_containers(files, available, tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**9))
    assert available_memory(machine(tmp_path, files)) == available


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_what_is_available_under_ulimit_can_be_allocated():
    code = """
import psutil, resource
from bvcr.runtime.machine import available_memory
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
print(len(bytearray(int(available_memory()))))
"""
    assert 2e7 < int(subprocess.check_output([sys.executable, "-c", code])) < 1e8


def test_memory_is_known_without_proc_or_sysconf(tmp_path, monkeypatch):
    """As on Windows."""
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert 0 < available_memory(tmp_path) <= psutil.virtual_memory().total
