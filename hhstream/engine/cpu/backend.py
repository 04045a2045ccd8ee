"""The CPU back end. It plans each thread's tasks once, and then runs chunks of steps from them.

Within one step, and on any number of threads, the order is:

1. Each tile fills its inputs, collects its inboxes, and samples its states.
2. For each exchange between coupled cells: the kernel that leads up to it, a barrier, and the sums.
3. Each tile runs its last kernel, times its spikes, and samples the half-grid states again.
4. After the last step of an epoch: a barrier, and each thread delivers all spikes to its own cells.
"""

import ctypes
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hhstream.codegen.statements import LAST_STAGE
from hhstream.engine.backend import Chunk, Outcome
from hhstream.engine.cpu import jobs
from hhstream.engine.cpu.calling import ROUTINE
from hhstream.engine.cpu.cells import CellTasks
from hhstream.engine.cpu.coupling import CouplingTasks
from hhstream.engine.cpu.crowding import Crowding
from hhstream.engine.cpu.delivery import delivery_tasks
from hhstream.engine.cpu.inboxes import make_inboxes
from hhstream.engine.cpu.remote import Remote
from hhstream.engine.cpu.spikes import Log
from hhstream.engine.cpu.tasks import TaskLists
from hhstream.engine.cpu.tiles import Tile, cut_tiles, thread_count
from hhstream.engine.plan import Constants, Plan
from hhstream.engine.state import State, aligned
from hhstream.network.resources import usable_cores

_SPINS = 400


def _system_calls() -> dict[str, Any]:
    """Return the fields of a Drive job through which it yields and reads the clock."""

    def address(function: Any) -> int:
        return ctypes.cast(function, ctypes.c_void_p).value or 0

    if os.name == "nt":
        return {"yield_function": address(ctypes.CDLL("kernel32").SwitchToThread)}
    libc = ctypes.CDLL(None)
    clock = {"clock_function": address(libc.clock_gettime), "clock_id": time.CLOCK_MONOTONIC}
    return {"yield_function": address(libc.sched_yield), **clock}


class CpuBackend:
    def __init__(self, plan: Plan, state: State, longest_chunk: int) -> None:
        self.plan, self.state, self.longest_chunk = plan, state, longest_chunk
        self.threads = thread_count(plan)
        self.control = aligned(jobs.CONTROL_WORDS, np.int64)
        tiles = self.tiles = cut_tiles(plan, self.threads)
        self.inboxes = make_inboxes(plan, state, tiles)
        scratch: dict[Any, Any] = {}
        self.cells = {name: CellTasks(plan, state, name, longest_chunk, scratch, self.inboxes) for name in plan.cells}
        self.logs: dict[str, list[Log]] = {name: [] for name in plan.cells}
        self.source_logs = {name: Log(plan, state, name, 64, longest_chunk) for name in plan.network.sources}
        self.remote = Remote(plan, state, self.control, longest_chunk)
        self.lists = TaskLists(self.threads, plan.epoch)
        self.delivery_segments = self._plan_tasks(tiles)
        spins = _SPINS if self.threads * plan.team.neighbours <= usable_cores() else 0
        self.drivers = [self._driver(self.lists, thread, spins) for thread in range(self.threads)]
        self.crowding = Crowding()
        self.drive = ROUTINE(self.drivers[0].function)
        self.workers = ThreadPoolExecutor(self.threads - 1, "hhstream") if self.threads > 1 else None

    def _driver(self, lists: TaskLists, thread: int, spins: int) -> jobs.Drive:
        fields = {"epoch": self.plan.epoch, "control": self.control, "time": np.zeros(2, np.int64), "spins": spins}
        fields |= {"threads": lists.threads, "leads": int(thread == 0), **lists.tables(thread), **_system_calls()}
        return jobs.Drive(self.plan.run.precision, **fields)

    @cached_property
    def solo(self) -> jobs.Drive:
        """All threads' work, for one thread. It delivers whole rows, which is quicker than each thread's part."""
        lists = self.lists.merged(self._before_deliveries)
        self._add_deliveries(lists, [replace(tile, thread=0) for tile in self.tiles])
        return self._driver(lists, 0, 0)

    def _add_deliveries(self, lists: TaskLists, tiles: list[Tile]) -> None:
        for thread, tasks in delivery_tasks(self.plan, self.state, tiles, self._senders, self.inboxes).items():
            lists.add(thread, list(tasks))

    def _finish_step(self, tile: Tile) -> list[Any]:
        cell = self.cells[tile.population]
        most = self.plan.most_spikes(tile.population, tile.count)
        full = 8 * tile.count + 4096
        log = Log(self.plan, self.state, tile.population, full + most, self.longest_chunk)
        self.logs[tile.population].append(log)
        detector = cell.detector(tile, log.job, full, self.control)
        return [*cell.kernel(LAST_STAGE, tile), detector, *log.plasticity.values(), *cell.samples(tile, after=True)]

    def _plan_tasks(self, tiles: list[Tile]) -> list[int]:
        """Fill the task lists, and return where each thread's delivery of source spikes begins."""
        plan, lists = self.plan, self.lists
        self.coupling = CouplingTasks(plan, self.cells, tiles, self.remote.share_values)
        for number, stage in enumerate([*plan.stages, LAST_STAGE]):
            for tile in tiles:
                cell = self.cells[tile.population]
                tasks: list[Any] = [] if number else [*cell.inputs(tile), *cell.samples(tile, after=False)]
                if stage == LAST_STAGE:
                    lists.add(tile.thread, tasks + self._finish_step(tile))
                else:
                    lists.add(tile.thread, [*tasks, *cell.kernel(stage, tile), *self.coupling.publish(stage, tile)])
            if stage != LAST_STAGE:
                self.coupling.exchange(stage, lists)
        lists.wait()
        sources = {name: [log] for name, log in self.source_logs.items()}
        self._senders = self.remote.share_spikes(self.logs, lists) | sources
        starts = lists.mark()
        if plastic := [job for log in self.source_logs.values() for job in log.plasticity.values()]:
            lists.add(0, list(plastic))
            lists.wait()
        self._before_deliveries = lists.mark()
        self._add_deliveries(lists, tiles)
        return starts

    def set_constants(self, population: str, constants: Constants) -> None:
        self.cells[population].set_constants(constants)

    def _run_threads(self, chunk: Chunk) -> int:
        """Return the number of steps taken."""
        self.control[[jobs.ARRIVED, jobs.STOP_AT, jobs.ABORT, jobs.CROWDED]] = 0, chunk.count, 0, 0
        drivers, starts = self.drivers, self.delivery_segments
        if self.crowding.calls_for_solo():
            drivers, starts = [self.solo], [sum(starts)]
        for driver, start in zip(drivers, starts, strict=True):
            driver.set(first_segment=start if chunk.first < 0 else 0)
        running = []
        try:
            for driver in drivers[1:]:
                assert self.workers
                running.append(self.workers.submit(self.drive, driver.address, chunk.first, chunk.count))
            with self.crowding.watching():
                self.drive(drivers[0].address, chunk.first, chunk.count)
        except BaseException:  # no thread may be left waiting for one that never started
            self.control[[jobs.STOP_AT, jobs.ABORT]] = -1, 1
            raise
        finally:
            for future in running:
                future.result()
        if self.control[jobs.CROWDED]:
            self.crowding.go_solo()
        return int(drivers[0].get("done"))

    def run(self, chunk: Chunk) -> Outcome:
        assert chunk.count <= self.longest_chunk
        for (name, port), feed in chunk.feeds.items():
            self.cells[name].set_feed(port, feed)
        for name, events in chunk.sources.items():
            self.source_logs[name].write(events, chunk.first, range(chunk.count))
        self.remote.begin()
        outcome = Outcome(self._run_threads(chunk))
        self.remote.end()
        for name, cell in self.cells.items() if chunk.first >= 0 else ():
            outcome.spikes[name] = [
                log.read(range(outcome.count)) for log in self.logs[name] if log.ends[outcome.count]
            ]
            outcome.samples[name] = cell.frames
            if self.control[jobs.STOP_AT] < chunk.count:
                outcome.faults += cell.faults()
            outcome.gate_excess[name] = max((job.get("gate_excess") for _, job in cell.detectors), default=0.0)
            outcome.ringing |= {name for _, job in cell.detectors if job.get("ringing")}
        return outcome

    def synchronise(self) -> None:
        """But for the inboxes, the threads work on the host's State itself."""
        for boxes in self.inboxes.values():
            boxes.emptier.run()

    def reload(self) -> None:
        for boxes in self.inboxes.values():
            boxes.notice_ring()

    def close(self) -> None:
        if self.workers:
            self.workers.shutdown()
