"""What this process may use: memory and cores, within any container's or batch job's limits."""

import os
from contextlib import suppress
from pathlib import Path

from hhstream.config.places import Place


def readable_size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            break
        count /= 1000 if unit != "TB" else 1
    return f"{count:.3g} {unit}"


def _control_group(name: str) -> list[list[str]]:
    """Return the words in a cgroup file, for this process's group and each one above it."""
    found = []
    with suppress(OSError, IndexError):
        own = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":/", 1)[1])
        for folder in (own, *own.parents):
            with suppress(OSError):
                found.append((Path("/sys/fs/cgroup") / folder / name).read_text().split())
    return found


def memory_limit() -> float:
    """Return the bytes of memory that this process can hope to get."""
    limits = [float(words[0]) for words in _control_group("memory.max") if words[0].isdigit()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_AS)[:1] if limit > 0]
    return min(limits, default=float("inf"))


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [int(words[0]) // int(words[1]) for words in _control_group("cpu.max") if words[0].isdigit()]
    return max(1, min([cores, *quotas]))


class MemoryBudget:
    """Adds up estimates, and refuses a network before it allocates more than there is."""

    def __init__(self) -> None:
        self.limit, self.used = memory_limit(), 0.0

    def claim(self, count: float, what: str, place: Place) -> None:
        if self.used + count > self.limit:
            raise place.error(
                f"with {what}, the run needs about {readable_size(self.used + count)} of memory, but "
                f"{readable_size(self.limit)} is available. Make it smaller, or spread it over machines with MPI"
            )
        self.used += count
