"""A team of MPI ranks."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from hhstream.errors import InputError
from hhstream.network.parts import Share
from hhstream.program.team import Item, Team

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# In seconds, how long a rank that has failed waits:
_WAIT_FOR_OTHERS = 2.0  # for the others to fail too
_WAIT_FOR_READING = 10.0  # for the launcher to read its message
_FORWARDING = 0.25  # for that message to reach the user's machine
_WAIT_FOR_DEATH = 10.0  # for the launcher to act on the abort


def _within(seconds: float, happened: Callable[[], bool]) -> bool:
    """Poll `happened` for up to so many seconds, and return whether it came true."""
    deadline = time.monotonic() + seconds
    while not (outcome := happened()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return outcome


def _errors_were_read() -> bool:
    """Whether the pipe behind stderr is empty. True where that cannot be asked."""
    with suppress(ImportError, OSError, ValueError):
        import fcntl
        import termios

        return not any(fcntl.ioctl(sys.stderr, termios.FIONREAD, bytes(4)))
    return True


class MpiTeam(Team):
    """The ranks of MPI's world. `Team` says what each method does."""

    def __init__(self, mpi: ModuleType) -> None:

        self._mpi = mpi
        self._world = mpi.COMM_WORLD
        self._failures = self._world.Dup()  # a channel of its own, since the others may be mid-exchange
        machine = self._world.Split_type(mpi.COMM_TYPE_SHARED)
        self.share = Share(self._world.rank, self._world.size)
        self.local_rank = machine.rank
        # Ranks that the launcher has bound to cores of their own do not compete for them.
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        self.neighbours = sum(not cores.isdisjoint(theirs) for theirs in machine.allgather(cores))

    def gather_all(self, item: Item) -> list[Item]:
        return self._world.allgather(item)

    def gather(self, item: Item) -> list[Item]:
        from mpi4py.util import pkl5  # a plain gather fails beyond 2 GiB before MPI 4

        return pkl5.Intracomm(self._world).gather(item) or []

    def share_ranges(self, values: NDArray[np.float64], ranges: list[list[range]]) -> None:
        counts = [sum(map(len, parts)) for parts in ranges]
        mine = np.concatenate([values[part.start : part.stop] for part in ranges[self.share.rank]])
        everything = np.empty(sum(counts))
        at = 0
        self._world.Allgatherv(mine, (everything, counts))
        for parts in ranges:
            for part in parts:
                values[part.start : part.stop] = everything[at : at + len(part)]
                at += len(part)

    def fail(self, message: str, status: int, tell: Callable[[str], None]) -> None:
        """If all ranks have failed, the leader speaks for them. Otherwise this one speaks, and ends them all."""
        if not _within(_WAIT_FOR_OTHERS, self._failures.Ibarrier().Test):
            tell(f"rank {self.share.rank}: {message}")
            self._abort(status)
        for distinct in dict.fromkeys(self._failures.gather(message) or []):
            tell(distinct)
        self._failures.Barrier()

    def _abort(self, status: int) -> NoReturn:
        """End every rank. A launcher drops the output that it has not passed on by then, so that goes first."""
        _within(_WAIT_FOR_READING, _errors_were_read)
        time.sleep(_FORWARDING)
        self._world.Abort(status)
        # MPICH's Abort only asks the launcher, and may return. Finalizing would wait for the other ranks.
        time.sleep(_WAIT_FOR_DEATH)
        os._exit(status)


def launched_team() -> Team:
    """Return the team that mpiexec or srun started this process in, or a team of one."""
    sizes = [int(os.environ[name]) for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()]
    if sizes[:1] == [1] or not (sizes or "PMIX_RANK" in os.environ):
        return Team()
    copies = f"would run {sizes[0] if sizes else 'several'} separate copies. If that is what you want, add --no-mpi"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started under an MPI launcher, but mpi4py cannot be loaded ({str(error).splitlines()[0]}). "
            "Install hhstream's "
            f"mpi extra, and mpich if the system has no MPI. Without it this {copies}"
        ) from None
    if sizes and MPI.COMM_WORLD.size != sizes[0]:
        cause = "the launcher belongs to another MPI than the one that mpi4py uses"
        if "SLURM_STEP_NUM_TASKS" in os.environ:
            cause = "MPI got no PMI from srun (try `srun --mpi=pmix`; `srun --mpi=list` shows the choices)"
        raise InputError(f"{cause}, so this {copies}")
    return MpiTeam(MPI)
