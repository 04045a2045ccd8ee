"""A forest on a CPU. One thread takes a grove through all the steps of an epoch, while it is in the cache."""

from collections.abc import Iterator
from dataclasses import dataclass

from hhstream.backends.cpu.cells import TileCells
from hhstream.codegen.fusing import fuse_multiply_adds
from hhstream.codegen.statements import StageCode
from hhstream.ir.language import machine
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Value
from hhstream.kernels.formulas import apply
from hhstream.kernels.groves import GroveJob
from hhstream.kernels.tasks import Places


@dataclass
class OneGrove(Record):
    """See kernels.groves.Grove."""

    number: int


@dataclass
class LoneCells(TileCells):
    """A detector's cells in one grove. They are few, and their neighbours may be another thread's: so no vectors."""

    @kernel
    def vectors(self, lanes: int, first: Integer | None = None, stop: Integer | None = None) -> Iterator[Value]:
        begin = 0 if first is None else max(first - self.first, 0)
        yield from range(begin, self.count if stop is None else min(stop - self.first, self.count))  # type: ignore[misc]

    @kernel
    def flagged(self, flags: Array) -> Iterator[Value]:  # type: ignore[override]
        for cell in self.each():
            if flags[cell] != 0:
                yield cell  # type: ignore[misc]

    @kernel
    def compute(self, formulas: StageCode, places: Places) -> None:
        for cell in self.each():
            apply(fuse_multiply_adds(formulas), places, cell)


@dataclass
class InTurn(Record):
    """Runs some jobs, each on a range of its items."""

    jobs: tuple[GroveJob, ...]
    bounds: tuple[tuple[int, int], ...]

    @kernel
    def run(self, step: int, offset: int) -> None:
        for job, (first, stop) in zip(self.jobs, self.bounds, strict=True):
            for item in range(first, stop):
                job.run_on(item)


@dataclass
class UntilFinished(Record):
    """Repeats the calls of a substep until the cell has finished its step."""

    calls: Array  # pairs of a function and its argument
    count: int
    elapsed: Array  # the share of the step that is done, which is 0 again at its end

    @kernel
    def run(self, step: int, offset: int) -> None:
        while True:
            for call in range(self.count):
                machine("call", None, self.calls[2 * call], self.calls[2 * call + 1], step, offset)
            if not self.elapsed[0] > 0:
                break
