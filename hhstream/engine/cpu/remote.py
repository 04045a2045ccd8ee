"""The tasks through which the CPU back end meets other processes, from inside a chunk."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from hhstream.engine.cpu import jobs
from hhstream.engine.cpu.calling import ROUTINE
from hhstream.engine.cpu.spikes import Log
from hhstream.engine.cpu.tasks import Task, TaskLists
from hhstream.engine.events import Events
from hhstream.engine.plan import Plan
from hhstream.engine.state import State


class Remote:
    """In a single process it adds no task."""

    def __init__(self, plan: Plan, state: State, control: Any, longest_chunk: int) -> None:
        self.plan, self.state, self.control, self.longest_chunk = plan, state, control, longest_chunk
        self.team, self.alone = plan.team, plan.team.share.ranks == 1
        self.owned = self.team.gather_all({name: found.owned for name, found in plan.network.populations.items()})
        self.ranges = plan.owned_ranges()
        self.error: BaseException | None = None
        self.shared_steps = 0

    def begin(self) -> None:
        self.shared_steps = 0

    def end(self) -> None:
        if self.error:
            raise self.error

    def _task(self, action: Callable[[int, int], None]) -> Task:
        def guarded(job: int, step: int, offset: int) -> None:
            try:
                action(step, offset)
            except BaseException as error:  # it cannot pass through compiled code
                self.error = error
                self.control[jobs.STOP_AT] = -1

        callback = ROUTINE(guarded)
        return Task(ctypes.cast(callback, ctypes.c_void_p).value or 0, 0, callback)

    def share_values(self, arrays: list[Any]) -> Task | None:
        """Return a task that completes arrays in which each process has filled its own cells."""
        if self.alone:
            return None

        def share(step: int, offset: int) -> None:
            for values in arrays:
                self.team.share_ranges(values, self.ranges)

        return self._task(share)

    def _reader(self, name: str, logs: list[Log]) -> Callable[[range], Events]:
        """Return what reads an epoch's spikes from all of a population's logs, by step and then by cell."""
        most = self.plan.most_spikes(name, len(self.plan.cells[name].population.owned))
        joined = Log(self.plan, self.state, name, most, self.longest_chunk)
        parts = np.array([log.job.address for log in logs], np.int64)
        merge = jobs.Merge(self.plan.run.precision, logs=parts, log_count=len(parts), out=joined.job.address)
        merge.run()  # which compiles it

        def read(offsets: range) -> Events:
            merge.run(offsets.start, offsets.stop)
            return joined.read(offsets)

        return read

    def share_spikes(self, logs: dict[str, list[Log]], lists: TaskLists) -> dict[str, list[Log]]:
        """Add the exchange of an epoch's spikes. Returns every process's logs, by rising cell."""
        if self.alone:
            return logs
        senders, me = (
            list(dict.fromkeys(p.source for p in self.plan.network.pathways if p.source in logs)),
            self.team.share.rank,
        )
        others = {
            (rank, name): Log(self.plan, self.state, name, 64, self.longest_chunk)
            for rank, owned in enumerate(self.owned)
            for name in senders
            if rank != me and owned[name]
        }
        readers = {name: self._reader(name, logs[name]) for name in senders if logs[name]}

        def share(step: int, offset: int) -> None:
            first, offsets = step - offset, range(self.shared_steps, offset + 1)
            self.shared_steps = offset + 1
            mine = {name: read(offsets) for name, read in readers.items()}
            gathered = self.team.gather_all((int(self.control[jobs.STOP_AT]), mine))
            self.control[jobs.STOP_AT] = min(stop_at for stop_at, _ in gathered)
            for (rank, name), log in others.items():
                log.write(gathered[rank][1][name], first, offsets)

        lists.alone(self._task(share))
        if plastic := [job for log in others.values() for job in log.plasticity.values()]:
            lists.add(0, list(plastic))
            lists.wait()
        by_rank = {
            name: sorted(range(len(self.owned)), key=lambda rank: self.owned[rank][name].start) for name in senders
        }
        return {
            name: [
                log
                for rank in ranks
                if self.owned[rank][name]
                for log in (logs[name] if rank == me else [others[rank, name]])
            ]
            for name, ranks in by_rank.items()
        }
