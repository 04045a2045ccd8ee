"""What this process may use: memory and cores, within any container's or batch job's limits."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from hhstream.config.places import Place

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUP_ROOT = Path("/sys/fs/cgroup")


def readable_size(count: float) -> str:
    """Write a count of bytes to three digits, such as "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            break
        count /= 1000 if unit != "TB" else 1
    return f"{count:.3g} {unit}"


def _control_groups(controller: str) -> list[Path]:
    """Return the folders of this process's cgroup and of each one above it, in versions 1 and 2."""
    folders: list[Path] = []
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 names no controller
                own = Path(name.lstrip("/"))
                folders += [_GROUP_ROOT / controllers / folder for folder in (own, *own.parents)]
    return folders


def _numbers_in(*files: Path) -> list[int]:
    """Return the numbers in cgroup files, or none if a file is missing or says that there is no limit."""
    try:
        words = [word for file in files for word in file.read_text().split()]
    except OSError:
        return []
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []


def _physical_memory() -> float:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its own size, and then the total
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ValueError, OSError):
        return math.inf


def memory_limit() -> float:
    """Return the bytes of memory that this process can hope to get."""
    limits = [_physical_memory()]
    for folder in _control_groups("memory"):
        limits += _numbers_in(folder / "memory.max") + _numbers_in(folder / "memory.limit_in_bytes")
    with suppress(ImportError):
        import resource

        soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if soft_limit > 0:
            limits.append(soft_limit)
    return float(min(limits))


def usable_cores() -> int:
    """Return how many cores this process is bound to, or its container's quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _control_groups("cpu"):
        quota = _numbers_in(folder / "cpu.max")  # the time allowed, and the period in which
        if not quota:
            quota = _numbers_in(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2:
            cores = min(cores, quota[0] // quota[1])
    return max(1, cores)


class MemoryBudget:
    """Adds up estimates, and refuses a network before it allocates more than there is."""

    def __init__(self) -> None:
        self.limit = memory_limit()
        self.used = 0.0

    def claim(self, count: float, what: str, place: Place) -> None:
        """Add `count` bytes for `what`, or raise an error at `place` if they do not fit."""
        if self.used + count > self.limit:
            raise place.error(
                f"with {what}, the run needs about {readable_size(self.used + count)} of memory, but "
                f"{readable_size(self.limit)} is available. Make it smaller, or spread it over machines with MPI"
            )
        self.used += count
