"""The launches of one epoch. Making them needs no GPU.

A launch holds any number of pieces of work, and a table tells each block which piece is its own. So an
epoch takes three launches however many populations exchange spikes: the cells, delivery, and the clock.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from hhstream.backends.gpu.cells import (
    CLOCK_WORDS,
    BlockGrove,
    CellThread,
    JobThread,
    Register,
    ThreadCell,
    Threads,
    ThreadSubstepper,
)
from hhstream.backends.gpu.groves import ENTRY, GroveLaunch, Piece, prelude
from hhstream.backends.gpu.spikes import Deliver, DeviceLog, LogEnds, Ring, ThreadArrivals, Tick, quantum_of
from hhstream.ir.printing import function_text
from hhstream.ir.records import Array, Form, Memory, Packed, RecordList, Static, Unchanging, trace
from hhstream.ir.values import Target
from hhstream.kernels.detection import REPORT_WORDS, SPIKES
from hhstream.kernels.groves import Grove
from hhstream.kernels.refining import CountVotes, Substepper
from hhstream.kernels.spikes import SpikeList, SpikeLog
from hhstream.kernels.tasks import Arrivals, Cells, Job, Private, Row, Task, Workers
from hhstream.program.events import GivenSpikes, spike_list
from hhstream.program.passes import rows_in
from hhstream.program.program import Program

BLOCK = 128  # threads
_DISPATCH = """extern "C" __global__ void {name}(const i64* blocks) {{
    const i64* own = blocks + 3 * (i64)blockIdx.x;
    switch (own[0]) {{
{cases}    }}
}}
"""


@lru_cache(maxsize=256)
def _source(forms: tuple[Form, ...], target: Target) -> str:
    """Return the CUDA of a launch: a function for each form of piece, and the kernel that picks one for each block."""
    functions = [f"FUNCTION {function_text(trace(form, target, 1), f'piece_{n}')}" for n, form in enumerate(forms)]
    cases = "".join(f"        case {n}: piece_{n}(own[1], own[2] + threadIdx.x); break;\n" for n in range(len(forms)))
    return "\n".join([prelude(), *functions, _DISPATCH.format(name=ENTRY, cases=cases)])


@dataclass
class Launch:
    pieces: list[Piece]
    shared: list[Array] = field(default_factory=list)  # completed with other processes' values before it

    def __post_init__(self) -> None:
        self.pieces = [piece for piece in self.pieces if piece.threads]
        count = sum(math.ceil(piece.threads / BLOCK) for piece in self.pieces)
        self.blocks = np.zeros((count, 3), np.int64)  # see `bind`
        self.packed: list[Packed] = []
        self.source = ""

    def bind(self, memory: Memory) -> None:
        """Fill in each block's kernel, record and first thread. A captured graph sees the change."""
        self.packed = [memory.pack(piece.record, piece.resolve) for piece in self.pieces]
        forms = list(dict.fromkeys(packed.form for packed in self.packed))
        block = 0
        for piece, packed in zip(self.pieces, self.packed, strict=True):
            firsts = np.arange(0, piece.threads, BLOCK)
            own = self.blocks[block : block + len(firsts)]
            block = block + len(firsts)
            own[:, 0] = forms.index(packed.form)
            own[:, 1] = memory.address(packed.words)
            own[:, 2] = firsts
        memory.upload(self.blocks)
        self.source = _source(tuple(forms), memory.target)


AnyLaunch = Launch | GroveLaunch


class Launches:
    """An epoch is `stepping` and then `delivering`. Between the two, processes swap their spikes."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.plan = program.plan
        self.clock = np.zeros(CLOCK_WORDS, np.int64)
        self.rings = {name: self._ring(name, ring) for name, ring in program.state.rings.items()}
        self.logs = {name: self._log(name) for name in program.cells}
        self.stepping: list[AnyLaunch] = []
        self.substep = slice(0, 0)  # the launches that repeat, of which the last counts the votes
        for work in program.passes:
            launches: list[AnyLaunch] = [Launch(list(map(self._job, jobs))) for jobs in work.jobs if jobs]
            pieces = [self.cell_piece(name, tasks) for name, tasks in work.tasks.items() if tasks]
            if work is program.passes[-1]:  # the spikes of sources are known ahead, and need no launch of their own
                pieces += self._adapting(program.sources.values())
            launches.append(Launch(pieces))
            launches += [GroveLaunch(each, self.clock, self.cell_piece) for each in work.groves if each.phases]
            launches[0].shared = work.shared
            self.stepping += launches
            if work.precedes_substeps:
                self.substep = slice(len(self.stepping), None)
            if work.ends_substep:
                self.stepping.append(Launch([self._job(CountVotes(program.ballot))]))
                self.substep = slice(self.substep.start, len(self.stepping))
        remote = self._adapting(given for sides in program.remote.values() for given in sides)
        self.tick = Launch([Piece(Tick(self.clock, self.plan.epoch, self._log_ends(), program.reports), 1)])
        learners = program.learners
        remember: list[Piece] = []
        for learner in learners:
            remember += [self._job(learner.remember(spikes)) for spikes in self._spike_lists(learner.pathway.source)]
        arrive = [self._job(x.arrive(self.rings[x.pathway.synapse.name], range(2**31))) for x in learners]
        respond = [self._job(x.respond(self.logs[x.target.name].spikes)) for x in learners]
        self.delivering = [*map(Launch, [remote, self._deliveries() + remember, arrive, respond]), self.tick]

    @property
    def epoch(self) -> list[AnyLaunch]:
        return [launch for launch in [*self.stepping, *self.delivering] if launch.pieces]

    def _ring(self, synapse: str, ring: Array) -> Ring:
        quantum = quantum_of(self.plan, synapse)
        slots = self.program.timings[synapse].slots
        return Ring(ring.view(np.int64), slots, ring.shape[1], quantum, 1 / quantum)

    def _log(self, name: str) -> DeviceLog:
        program = self.program
        count = self.program.cells[name].count
        most = self.plan.most_spikes(name, count)
        full = 8 * count + 4096 if name in self.plan.logged else most
        spikes = spike_list(full + most, program.calendar.longest_chunk, program.resources[name], self.plan.target.wide)
        return DeviceLog(spikes, full, self.clock)

    def _log_ends(self) -> RecordList[LogEnds]:
        entries = [
            LogEnds(log.spikes.ends, int(name in self.plan.logged), number * REPORT_WORDS + SPIKES)
            for number, (name, log) in enumerate(self.logs.items())
        ]
        return RecordList(entries, like=LogEnds(self.clock, 0, 0))

    def _job(self, job: Job) -> Piece:
        def resolve(field: object) -> object:
            if isinstance(field, Workers):
                return Threads(Unchanging(self.clock), job.threads)
            return field.array if isinstance(field, Private) else field

        return Piece(JobThread(Unchanging(self.clock), job.threads, job), job.threads, resolve)

    def _adapting(self, lists: Iterable[GivenSpikes]) -> list[Piece]:
        return [self._job(given.adapt) for given in lists if given.adapt]

    def _for_cells(self, population: str, registers: dict[Row, Register], field: object) -> object:
        """Return what stands for a placeholder in a task of this population's cells."""
        match field:
            case Row():
                return registers.get(field, field.values)
            case Cells():
                return ThreadCell(self.plan.cells[population].population.owned.start)
            case Arrivals(synapse=synapse):
                return ThreadArrivals(self.rings[synapse], self.plan.network.receptors(synapse)[population].start)
            case Grove():
                return BlockGrove()
            case SpikeLog():
                return self.logs[population]
            case Substepper():
                return ThreadSubstepper()
            case Private():
                return field.array
        return field

    def cell_piece(self, population: str, tasks: list[Task], kind: type[CellThread] = CellThread) -> Piece:
        """Return a population's tasks as one piece, with a thread for each cell and its rows in registers."""
        rows = [row for row in dict.fromkeys(rows_in(tasks)) if not row.rare]
        registers = {row: Register(Static(number)) for number, row in enumerate(rows)}
        places = tuple(np.dtype(row.dtype) if row.values is None else row.values for row in rows)
        count = self.program.cells[population].count
        thread = kind(Unchanging(self.clock), count, places, tuple(tasks))
        return Piece(thread, count, partial(self._for_cells, population, registers))

    def _spike_lists(self, population: str) -> list[SpikeList]:
        if population in self.program.sources:
            return [self.program.sources[population].spikes]
        return [self.logs[population].spikes, *(given.spikes for given in self.program.remote.get(population, ()))]

    def _deliveries(self) -> list[Piece]:
        pieces = []
        for pathway in self.plan.network.pathways:
            synapse = pathway.synapse.name
            resources = pathway.resources if pathway.short_term else None
            route = self.program.route(pathway)
            slices, warps = Deliver.sizes(pathway)
            for spikes in self._spike_lists(pathway.source):
                job = Deliver(
                    workers=Workers(),
                    spikes=spikes,
                    resources=resources,
                    starts=pathway.starts,
                    route=route,
                    timing=self.program.timings[synapse],
                    ring=self.rings[synapse],
                    slices=slices,
                    warps=warps,
                )
                pieces.append(self._job(job))
        return pieces
