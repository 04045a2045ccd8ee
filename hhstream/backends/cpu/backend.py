"""The CPU back end. It plans each thread's tasks once, and then runs chunks of steps from them."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hhstream.backends.cpu.binding import Binder
from hhstream.backends.cpu.crowding import Crowding
from hhstream.backends.cpu.delivery import Deliveries, receptors_by_thread, sink_of
from hhstream.backends.cpu.drive import (
    ABORT,
    ARRIVED,
    CONTROL_WORDS,
    CROWDED,
    STOP_AT,
    THEN_BEGIN_SUBSTEP,
    THEN_END_SUBSTEP,
    Drive,
    System,
)
from hhstream.backends.cpu.grove_binding import GroveBinder
from hhstream.backends.cpu.inboxes import make_inboxes
from hhstream.backends.cpu.native import Call
from hhstream.backends.cpu.remote import Callback
from hhstream.backends.cpu.spikes import TileLog
from hhstream.backends.cpu.tasks import TaskLists
from hhstream.backends.cpu.tiles import NO_GROVE, Tile, cut_tiles, thread_count
from hhstream.backends.interface import Outcome, Recorded
from hhstream.ir.records import Array
from hhstream.kernels.refining import GOES_ON, CountVotes
from hhstream.kernels.spikes import SpikeList
from hhstream.kernels.tasks import Job
from hhstream.program.events import Events, in_step_order
from hhstream.program.passes import Pass
from hhstream.program.plan import Constants
from hhstream.program.program import Chunk, Program
from hhstream.program.state import aligned
from hhstream.resources import usable_cores

_SPINS = 400


class CpuBackend:
    overlaps = False

    def __init__(self, program: Program) -> None:
        self.program = program
        self.plan = program.plan
        self.threads = thread_count(self.plan)
        self.control = aligned(CONTROL_WORDS, np.int64)
        self.done = aligned(1, np.int64)
        self.tiles = cut_tiles(self.plan, self.threads)
        self.inboxes = make_inboxes(program, self.tiles)
        self.binder = Binder(program, self.tiles, self.inboxes, self.control)
        self.memory = self.binder.memory
        self.grove_binder = GroveBinder(self.binder, self.tiles)
        self.logs: dict[str, list[TileLog]] = {name: [] for name in program.cells}
        for tile, log in self.binder.logs.items():
            self.logs[tile.population].append(log)
        self._emptiers = [Call(boxes.emptier(), self.memory) for boxes in self.inboxes.values()]
        self._errors: list[BaseException] = []
        self._list_readers: list[tuple[Job, Call]] = []  # jobs on lists of spikes that may move in memory
        self._deliveries: list[Deliveries] = []
        self._swapped_steps = 0
        self.lists = TaskLists(self.threads, self.plan.epoch)
        self._plan_tasks()
        self.binder.tuner.expect(self.plan.run.duration / self.plan.dt)
        self.grove_binder.finish()
        spins = _SPINS if self.threads * self.plan.team.neighbours <= usable_cores() else 0
        self.drivers = [
            self._driver(self.lists, thread, self._source_segments[thread], spins) for thread in range(self.threads)
        ]
        self.crowding = Crowding()
        self.workers = ThreadPoolExecutor(self.threads - 1, "hhstream") if self.threads > 1 else None

    def _driver(self, lists: TaskLists, thread: int, source_segment: int, spins: int) -> Call:
        """Return one thread's time loop."""
        done = self.done if thread == 0 else aligned(1, np.int64)
        tasks, segments, count = lists.tables(thread)
        self.binder.tuner.tables.append(tasks)
        drive = Drive(
            tasks=tasks,
            segments=segments,
            segment_count=count,
            delivery_segment=source_segment,
            epoch=self.plan.epoch,
            control=self.control,
            threads=lists.threads,
            thread=thread,
            spins=spins,
            system=System.here(),
            done=done,
            goes_on=self.program.ballot[GOES_ON:],
        )
        return Call(drive, self.memory).compiled()

    @cached_property
    def solo(self) -> Call:
        """All threads' work, for one thread. It delivers whole rows, which is quicker than each thread's part."""
        self._solo_lists = self.lists.merged(self._before_deliveries)
        self._add_deliveries(self._solo_lists, [replace(tile, thread=0) for tile in self.tiles])
        return self._driver(self._solo_lists, 0, sum(self._source_segments), 0)

    def _add_pass(self, work: Pass, *, is_first: bool) -> None:
        """Give each thread its part of a pass, and end that with a barrier."""
        lists = self.lists
        if work.shared and self.plan.team.share.ranks > 1:
            share = partial(self._share_values, work.shared, self.plan.owned_ranges())
            lists.alone(Callback(share, self.control, self._errors))
        for thread in range(self.threads):
            lists.add(thread, [self.binder.job(job, thread) for jobs in work.jobs for job in jobs])
        for tile in self.tiles:
            cells = range(tile.first, tile.first + tile.count)
            tasks = [
                self.binder.task(task, tile) for task in work.tasks.get(tile.population, ()) if task.reaches(cells)
            ]
            if is_first and tile.grove == NO_GROVE:
                tasks = self.binder.collectors(tile) + tasks
            lists.add(tile.thread, tasks)
        for grove_work in work.groves:
            for thread, calls in self.grove_binder.bind(grove_work):
                lists.add(thread, calls)
        lists.wait(THEN_BEGIN_SUBSTEP if work.precedes_substeps else 0)
        if work.ends_substep:
            if self.plan.team.share.ranks > 1:
                lists.add(0, [Callback(lambda _: self.program.share_votes(self.memory), self.control, self._errors)])
            lists.add(0, [self.binder.job(CountVotes(self.program.ballot), 0)])
            lists.wait(THEN_END_SUBSTEP)

    def _add_for_first_thread(self, jobs: list[Job]) -> None:
        readers = [(job, self.binder.job(job, 0)) for job in jobs]
        if readers:
            self._list_readers += readers
            self.lists.add(0, [call for _, call in readers])
            self.lists.wait()

    def _spike_lists(self, population: str) -> list[SpikeList]:
        """Return where a population's spikes are, by rising cell."""
        if population in self.program.sources:
            return [self.program.sources[population].spikes]
        own = [log.spikes for log in self.logs.get(population, [])]
        remote = self.program.remote.get(population)
        return [remote.lower.spikes, *own, remote.higher.spikes] if remote else own

    def _add_deliveries(self, lists: TaskLists, tiles: list[Tile]) -> None:
        spikes = {name: self._spike_lists(name) for name in self.plan.network.sizes}
        self._deliveries.append(deliveries := Deliveries(self.program, tiles, spikes, self.inboxes))
        for thread in range(lists.threads):
            lists.add(thread, [Call(job, self.memory) for owner, job in deliveries.jobs if owner == thread])
        self._add_learning(lists, tiles)

    def _add_learning(self, lists: TaskLists, tiles: list[Tile]) -> None:
        """A thread has the connections of its own cells."""
        learners = self.program.learners
        for learner in learners:
            synapse = learner.pathway.synapse.name
            sink = sink_of(synapse, self.program, self.inboxes)
            for thread, receptors in receptors_by_thread(self.plan.network.receptors(synapse), tiles).items():
                lists.add(thread, [self.binder.job(learner.arrive(sink, receptors), thread)])
        for learner in learners:
            for tile, log in zip(tiles, self.binder.logs.values(), strict=True):
                if tile.population == learner.target.name:
                    lists.add(tile.thread, [self.binder.job(learner.respond(log.spikes), tile.thread)])

    def _plan_tasks(self) -> None:
        """List the whole epoch for each thread: the passes, the swap of spikes between processes, and delivery."""
        for number, work in enumerate(self.program.passes):
            self._add_pass(work, is_first=number == 0)
        if self.plan.team.share.ranks > 1:
            self.lists.alone(Callback(self._swap_spikes, self.control, self._errors))
            self._add_for_first_thread([x.adapt for remote in self.program.remote.values() for x in remote if x.adapt])
        self._source_segments = self.lists.mark()
        jobs: list[Job] = [given.adapt for given in self.program.sources.values() if given.adapt]
        for learner in self.program.learners:
            jobs += [learner.remember(spikes) for spikes in self._spike_lists(learner.pathway.source)]
        self._add_for_first_thread(jobs)
        self._before_deliveries = self.lists.mark()
        self._add_deliveries(self.lists, self.tiles)

    def _follow_moved_lists(self) -> None:
        for deliveries in self._deliveries:
            deliveries.follow_moved_lists(self.memory)
        for job, call in self._list_readers:
            call.follow(self.binder.job(job, 0))

    def _share_values(self, arrays: list[Array], ranges: list[list[range]], offset: int) -> None:
        for values in arrays:
            self.plan.team.share_ranges(values, ranges)

    def _spikes(self, population: str, offsets: range) -> list[Events]:
        parts = (log.read(offsets) for log in self.logs[population])
        return [part for part in parts if len(part.cells)]

    def _swap_spikes(self, offset: int) -> None:
        """Exchange the spikes up to this step of the chunk with the other processes, and agree on whether to stop."""
        offsets = range(self._swapped_steps, offset + 1)
        self._swapped_steps = offset + 1
        own = {name: in_step_order(self._spikes(name, offsets)) for name in self.program.remote}
        stop, moved = self.program.swap_spikes(own, offsets, bool(self.control[STOP_AT] <= offset), self.memory)
        if stop:
            self.control[STOP_AT] = min(self.control[STOP_AT], offset)
        if moved:
            self._follow_moved_lists()

    def set_constants(self, population: str, constants: Constants) -> None:
        self.program.cells[population].set_constants(constants, self.memory)

    def start(self, chunk: Chunk) -> None:
        """Take the steps, on this thread and the workers."""
        if self.program.begin(chunk, self.memory):
            self._follow_moved_lists()
        self.binder.tuner.before_a_chunk(chunk.count)
        self._swapped_steps = 0
        self.control[[ARRIVED, STOP_AT, ABORT, CROWDED]] = 0, chunk.count, 0, 0
        drivers = [self.solo] if self.crowding.calls_for_solo() else self.drivers
        running = []
        try:
            for driver in drivers[1:]:
                assert self.workers
                running.append(self.workers.submit(driver.run, chunk.first, chunk.count))
            with self.crowding.watching():
                drivers[0].run(chunk.first, chunk.count)
        except BaseException:  # no thread may be left waiting for one that never started
            self.control[[STOP_AT, ABORT]] = -1, 1
            raise
        finally:
            for future in running:
                future.result()
        if self._errors:
            raise self._errors[0]
        if self.control[CROWDED]:
            self.crowding.go_solo()

    def finish(self) -> Outcome:
        count = int(self.done[0])

        def fetch() -> Recorded:
            spikes = {name: self._spikes(name, range(count)) for name in self.plan.logged}
            frames = {}
            for name, cells in self.program.cells.items():
                frames[name] = [sampler.frames for sampler in cells.samplers]
            return Recorded(spikes, frames)

        return Outcome(count, fetch)

    def synchronise(self) -> None:
        """But for the inboxes, the threads work on the host's State itself."""
        for emptier in self._emptiers:
            emptier.run()

    def reload(self) -> None:
        for boxes in self.inboxes.values():
            boxes.notice_ring()

    def close(self) -> None:
        if self.workers:
            self.workers.shutdown()
