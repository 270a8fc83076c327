"""The cores and the memory that this process may use, within the machine and its control groups."""

import math
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

ROOT = Path("/")
HIERARCHIES = "sys/fs/cgroup"  # version 2 is mounted here, and each controller of version 1 inside
ADDRESS_SHARE = 0.5  # of free address space can hold data: threads and allocators reserve more than they use


def usable_cores(root: Path = ROOT) -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _tightest_limit(root, "cpu", _cpu_quota)))


def available_memory(root: Path = ROOT) -> float:
    """The bytes that this process can still take, within the machine, its container and `ulimit -v`."""
    import psutil

    in_container = min(_tightest_limit(root, "memory", _memory_left), _address_space_left())
    with suppress(OSError):  # Linux without /proc
        return min(psutil.virtual_memory().available, in_container)
    return in_container


def _address_space_left() -> float:
    if sys.platform != "linux":  # the others do not enforce the limit
        return math.inf
    import resource

    limit, mapped = resource.getrlimit(resource.RLIMIT_AS)[0], 0
    if limit == resource.RLIM_INFINITY:
        return math.inf
    with suppress(OSError):
        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return ADDRESS_SHARE * (limit - mapped)


def _tightest_limit(root: Path, controller: str, read_limit: Callable[[Path], float]) -> float:
    limits = [math.inf]
    for folder in _group_folders(root, controller):
        with suppress(OSError, ValueError, ZeroDivisionError):  # no such controller, or a limit of "max"
            limits.append(read_limit(folder))
    return min(limits)


def _group_folders(root: Path, controller: str) -> set[Path]:
    """Those of this process's control group and of each one above it. Some may not exist."""
    folders = {root / HIERARCHIES}
    with suppress(OSError):
        listed = (root / "proc/self/cgroup").read_text(errors="surrogateescape")
        for controllers, group in re.findall(r"^\d+:([^:\n]*):/(.*)", listed, re.MULTILINE):
            if controllers and controller not in controllers.split(","):
                continue
            for mount in {controllers, controller} if controllers else {""}:
                folders |= {root / HIERARCHIES / mount / each for each in (group, *Path(group).parents)}
    return folders


def _cpu_quota(folder: Path) -> float:
    """In cores."""
    if (folder / "cpu.max").exists():
        quota, period = map(int, (folder / "cpu.max").read_text().split())
    else:
        quota, period = _number(folder / "cpu.cfs_quota_us"), _number(folder / "cpu.cfs_period_us")
    return quota / period if quota > 0 else math.inf


def _memory_left(folder: Path) -> float:
    """In bytes. The page cache counts as used, but is given up on demand. Any of the files may be missing.

    Above `memory.high` a process is throttled. `hierarchical_memory_limit` is that of groups above, which a
    container does not see.
    """
    stat: dict[str, int] = {}
    with suppress(OSError):
        lines = re.findall(r"^(\w+) (\d+)$", (folder / "memory.stat").read_text(), re.MULTILINE)
        stat = {name: int(value) for name, value in lines}
    limits = _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
    limit = min([*limits, stat.get("hierarchical_memory_limit", math.inf)])
    usage = max(_numbers(folder, "memory.current", "memory.usage_in_bytes"), default=0)
    cached = sum(stat.get(f"total_{kind}", stat.get(kind, 0)) for kind in ("active_file", "inactive_file"))
    return limit - max(usage - cached, 0)


def _numbers(folder: Path, *names: str) -> list[int]:
    """Of those files that exist and hold one, and not "max"."""
    found = []
    for name in names:
        with suppress(OSError, ValueError):
            found.append(_number(folder / name))
    return found


def _number(path: Path) -> int:
    return int(path.read_text())
