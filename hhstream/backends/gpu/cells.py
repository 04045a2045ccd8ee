"""What the placeholders of `kernels.tasks` are on a GPU, where a thread takes one cell through a whole epoch.

Outside a forest no thread waits for another inside a kernel. Results never depend on the order of threads.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np

from hhstream.codegen.fusing import fuse_multiply_adds
from hhstream.codegen.statements import ATTENTION, StageCode
from hhstream.ir.language import Variable, where
from hhstream.ir.records import Array, Record, Static, Unchanging
from hhstream.ir.tracing import kernel
from hhstream.ir.values import DType, Integer, Operand, Value, as_value, cast
from hhstream.kernels.formulas import Formulas, apply
from hhstream.kernels.groves import GroveJob
from hhstream.kernels.tasks import Draw, Job, Places, Task
from hhstream.model.stepping.refining import FINISHED

# Places in the clock, which lives on the device because a graph's arguments are fixed: the chunk's first step, the
# offsets at which the present epoch begins and ends, the chunk's length, and whether to stop after this epoch.
FIRST, OFFSET, END, COUNT, STOP, CLOCK_WORDS = range(6)


@dataclass
class _Thread:
    """The thread whose code is being written."""

    item: Integer  # its cell, or its number in a job
    registers: list[Variable] = field(default_factory=list)
    written: set[int] = field(default_factory=set)
    grove: Integer = 0


_THREAD: ContextVar[_Thread] = ContextVar("GPU thread")


@dataclass
class Register(Record):
    """A row, of which a thread holds its own cell's value."""

    number: Static[int]

    def __getitem__(self, cell: Integer) -> Value:
        return _THREAD.get().registers[self.number.value].get()

    def __setitem__(self, cell: Integer, value: Operand) -> None:
        thread = _THREAD.get()
        variable = thread.registers[self.number.value]
        variable.set(cast(value, variable.place.dtype))
        thread.written.add(self.number.value)


@dataclass
class ThreadCell(Record):
    first_identity: int

    @kernel
    def vectors(self, lanes: int, first: Integer | None = None, stop: Integer | None = None) -> Iterator[Integer]:
        cell = _THREAD.get().item
        if first is None or stop is None or first <= cell < stop:
            yield cell

    def each(self) -> Iterator[Integer]:
        return self.vectors(1)

    @kernel
    def flagged(self, flags: Register) -> Iterator[Integer]:
        cell = _THREAD.get().item
        if flags[cell]:
            yield cell

    def number(self, cell: Integer) -> Integer:
        return cell

    def identity(self, cell: Integer) -> Integer:
        return cell + self.first_identity

    @kernel
    def draws(self, first: Integer, stop: Integer) -> Iterator[Draw]:
        for cell in self.vectors(1, first, stop):
            yield Draw(cell, cell, self.identity(cell) & ~48)

    def deal(self, draw: Draw, values: list[Operand]) -> Value:
        second, later_pair = draw.cell & 16 != 0, draw.cell & 32 != 0
        return where(later_pair, where(second, values[3], values[2]), where(second, values[1], values[0]))

    def compute(self, formulas: StageCode, places: Places) -> None:
        apply(fuse_multiply_adds(formulas), places, _THREAD.get().item)


@dataclass
class ThreadSubstepper(Record):
    """See kernels.refining.Substepper. The other threads of a warp wait for the one with the most substeps."""

    @kernel
    def finish_step(self, flags: Register, formulas: Formulas, count: Callable[[Integer], None]) -> Iterator[Integer]:
        cell, substeps = _THREAD.get().item, 0
        if flags[cell]:
            while True:
                apply(fuse_multiply_adds(formulas.code), formulas.places(0), cell)
                substeps += 1
                if formulas.rows[ATTENTION][cell]:
                    yield cell
                if formulas.rows[FINISHED][cell]:
                    break
            count(substeps)


@dataclass
class CellThread(Record):
    """Runs a pass's tasks on one cell, with its rows in registers."""

    clock: Unchanging
    count: int
    rows: tuple[Array | DType, ...]  # or just its type, for a row that has no memory
    tasks: tuple[Task, ...]

    @kernel
    def run(self, cell: int) -> None:
        if cell >= self.count or self.clock[FIRST] < 0 or self.clock[OFFSET] >= self.clock[END]:
            return
        thread = self.load(cell)
        for offset in range(self.clock[OFFSET], self.clock[END]):
            for task in self.tasks:
                task.run(self.clock[FIRST] + offset, offset)
        self.store(thread)

    def load(self, cell: Integer, grove: Integer = 0) -> _Thread:
        starts = [as_value(0, row) if isinstance(row, np.dtype) else row[cell] for row in self.rows]
        thread = _Thread(cell, [Variable(start) for start in starts], grove=grove)
        _THREAD.set(thread)
        return thread

    def store(self, thread: _Thread) -> None:
        for number in sorted(thread.written):
            row = self.rows[number]
            if not isinstance(row, np.dtype):
                row[thread.item] = thread.registers[number].get()


@dataclass
class EntryThread(CellThread):
    """Runs a phase's tasks on one entry of a grove, for one step."""

    def run(self, entry: int, offset: int, grove: int) -> None:  # type: ignore[override]
        thread = self.load(entry, grove)
        for task in self.tasks:
            task.run(self.clock[FIRST] + offset, offset)
        self.store(thread)


@dataclass
class ItemThread(Record):
    """Runs a grove's job on one item."""

    job: GroveJob

    def run(self, item: int, offset: int, grove: int) -> None:
        self.job.run_on(item)


@dataclass
class BlockGrove(Record):
    """See kernels.groves.Grove."""

    @property
    def number(self) -> Integer:
        return _THREAD.get().grove


@dataclass
class Threads(Record):
    clock: Unchanging
    count: int

    @kernel
    def share(self, first: Integer, stop: Integer, lanes: int = 1) -> Iterator[Integer]:
        yield from range(first + _THREAD.get().item, stop, self.count)

    def until(self, offset: Integer) -> Value:
        return self.clock[END]


@dataclass
class JobThread(Record):
    """Runs a job once for the epoch."""

    clock: Unchanging
    count: int
    job: Job

    @kernel
    def run(self, item: int) -> None:
        if item < self.count and self.clock[OFFSET] < self.clock[END]:
            _THREAD.set(_Thread(item))
            self.job.run(self.clock[FIRST] + self.clock[OFFSET], self.clock[OFFSET])
