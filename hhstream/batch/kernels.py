"""The kernels that keep the members of a stack apart: each has its own random numbers, and its own faults."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hhstream.ir.language import bits_as, integer, maximum, real, where
from hhstream.ir.records import Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Value
from hhstream.kernels.detection import Detect
from hhstream.kernels.instances import Alarm
from hhstream.kernels.randomness import Generator, _box_muller, _squared_radius, philox
from hhstream.kernels.spread import Spread
from hhstream.kernels.tasks import GROUP, Row

_LANES = 16
FAULT_BITS = 16  # of a FaultCode's number and its flag for a time constant


@dataclass
class MemberGenerator(Generator):
    """Gives each cell the random numbers that it has in its member's own run.

    An ordinary draw serves four cells, 16 apart. Here those may belong to different members, so each cell makes the
    whole draw, and keeps its own word.
    """

    keys: Spread
    numbers: Spread  # of each cell within its member

    @kernel
    def _own_pair(self, cell: Integer, tick: Integer) -> tuple[Value, Value]:
        """Return the two words that a cell shares with the one 16 places away."""
        number = self.numbers[cell]
        words = philox(number - (number & 48), tick, self.keys[cell])
        is_later = number & 32 != 0
        return where(is_later, words[2], words[0]), where(is_later, words[3], words[1])

    @kernel
    def words(self, tick: Integer) -> Iterator[tuple[Integer, Value]]:
        for cell in self.cells.vectors(_LANES, self.first, self.stop):
            first, second = self._own_pair(cell, tick)
            self.kept[0][cell] = where(self.numbers[cell] & 16 != 0, second, first)
        for cell in self.cells.vectors(GROUP, self.first, self.stop):
            yield cell, self.kept[0][cell]

    @kernel
    def normals(self, tick: Integer) -> Iterator[tuple[Integer, Value]]:
        for cell in self.cells.vectors(_LANES, self.first, self.stop):
            self.kept[0][cell], self.kept[1][cell] = self._own_pair(cell, tick)
        for cell in self.cells.vectors(_LANES, self.first, self.stop):
            first, second = _box_muller(_squared_radius(self.kept[0][cell]), self.kept[1][cell])
            self.kept[0][cell] = bits_as(where(self.numbers[cell] & 16 != 0, second, first), np.uint32)
        for cell in self.cells.vectors(GROUP, self.first, self.stop):
            yield cell, bits_as(self.kept[0][cell], np.float32)


@dataclass
class Marks(Record):
    """What an ordinary run reports for a whole population, here for each cell."""

    fault: Row  # of the first fault: (step + 1) << FAULT_BITS, plus its code. 0 while there is none
    ringing: Row  # 1 once it has crossed the threshold too soon after a spike
    gate_reach: Row  # the farthest that any of its gates has been from 0.5
    wanted: Row | None  # the length of its next substep, if the run refines


@dataclass
class DetectInMembers(Detect):
    """Marks the cell that goes wrong, and lets the run go on. Nothing connects members, so no fault can spread."""

    marks: Marks = None  # type: ignore[assignment]

    def ring(self, cell: Integer) -> None:
        self.marks.ringing[cell] = 1

    @kernel
    def fail(self, cell: Integer, step: int, offset: int, code: Integer) -> None:
        if self.marks.fault[cell] == 0:
            self.marks.fault[cell] = (step + 1) << FAULT_BITS | code
        if self.marks.wanted is not None:  # or it would take the most substeps in every step to come
            self.marks.wanted[cell] = 1.0

    @kernel
    def check_gates(self, step: int) -> None:
        for cell in self.cells.vectors(_LANES):
            reach = self.marks.gate_reach[cell]
            for gate in self.gates:
                reach = maximum(reach, abs(gate[cell] - real(0.5)))
            self.marks.gate_reach[cell] = reach


@dataclass
class AlarmInMembers(Alarm):
    """The same for the instances of a forest's pool."""

    faults: Row  # as Marks.fault

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.flagged(self.attention):
            if self.faults[cell] == 0:
                self.faults[cell] = (step + 1) << FAULT_BITS | integer(self.codes[cell]) - 1
