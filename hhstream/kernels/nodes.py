"""What happens at every node of a forest in a step, besides the solve."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from hhstream.ir.language import Variable, atomic, integer, lanes_in, like, machine, minimum, pointer, real, where
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, ramp, target
from hhstream.kernels.detection import SUBSTEPS, Detect
from hhstream.kernels.formulas import Formulas, apply
from hhstream.kernels.groves import Grove, GroveJob
from hhstream.kernels.instances import WINDOW, WISH_SCALE, Clock
from hhstream.kernels.tasks import Cells, Task
from hhstream.model.stepping.compartments import WISH

_LONGEST_WISH = 2.0  # steps; no node asks for more


@dataclass
class SetStretch(Task):
    """Gives each node its cell's STRETCH for this step. That changes only around a jump in an input."""

    cells: Cells
    changes: Array  # for each step of the chunk, whether any does
    table: Array  # [steps, owners]
    width: int
    owners: Array  # of each slot: its cell, or one of two further columns, for ends and for padding
    stretches: Array

    @kernel
    def run(self, step: int, offset: int) -> None:
        if self.changes[offset] != 0:
            for cell in self.cells.each():
                slot = self.cells.number(cell)
                self.stretches[slot] = self.table[offset * self.width + self.owners[slot]]


@dataclass
class Wishes(Record):
    """Where the compartments of a grove say how long they want the next substep to be."""

    grove: Grove
    shortest: Array  # by grove, in units of 1 / WISH_SCALE
    owners: Array  # as for SetStretch
    cell_count: int


@dataclass
class ForgetWish(GroveJob):
    """An item is a grove."""

    shortest: Array

    def run_on(self, item: Integer) -> None:
        self.shortest[item] = int(_LONGEST_WISH * WISH_SCALE)


class _Shortest:
    """Stands in for a row, and keeps the least of what compartments store in it. It passes over a NaN."""

    def __init__(self, cells: Cells, wishes: Wishes) -> None:
        self.cells = cells
        self.wishes = wishes
        lanes = 0 if target().is_gpu else ramp(0, WINDOW)
        self.least = Variable(like(lanes, _LONGEST_WISH, target().real))

    def __setitem__(self, cell: Integer, wish: Operand) -> None:
        counts = self.wishes.owners[self.cells.number(cell)] < self.wishes.cell_count
        self.least.set(minimum(self.least.get(), where(counts, wish, _LONGEST_WISH)))

    def tell(self) -> None:
        least = self.least.get()
        if lanes_in(least) > 1:
            lanes = pointer(machine("stack_words", np.int64, WINDOW), target().real)
            lanes[ramp(0, WINDOW)] = least
            least = reduce(minimum, [lanes[lane] for lane in range(WINDOW)])
        atomic("min", self.wishes.shortest, self.wishes.grove.number, integer(real(least) * WISH_SCALE))


@dataclass
class MoveVoltages(Task):
    """Applies model.stepping.compartments.node_update. A refined run has a `clock` and `wishes`."""

    cells: Cells
    formulas: Formulas
    clock: Clock | None
    wishes: Wishes | None

    @kernel
    def run(self, step: int, offset: int) -> None:
        places = self.formulas.places(offset)
        if self.clock is not None and self.wishes is not None:
            shortest = _Shortest(self.cells, self.wishes)
            places = places | self.clock.readers() | {WISH.value: shortest}
        for cell in self.cells.vectors(WINDOW):
            apply(self.formulas.code, places, cell)
        if self.wishes is not None:
            shortest.tell()


@dataclass
class EndSubstep(Task):
    """Looks for a spike after a substep that a cell has taken alone, and counts the substep."""

    detect: Detect

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.detect.cells.flagged(self.detect.attention):
            self.detect.look_at(cell, step, offset)
        self.detect.report.keep("add", SUBSTEPS, 1)
