"""Graded synapses and gap junctions: weighted sums over what other cells send.

Gap currents are solved implicitly, for the move y of each voltage: y = free + gain × (J(v) + J(y)), where
J gives the gap currents. float32 can resolve such a move, as it could not the voltage after it. A sweep
takes each cell towards that solution, holding its neighbours still.
"""

from dataclasses import dataclass

from hhstream.ir.language import integer, like, wide
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, Value, target
from hhstream.kernels.tasks import Cells, Job, Private, Row, Same, Task, Workers

_LANES = 16
_TERMS_AT_ONCE = 8


@dataclass
class Publish(Task):
    """Copies what cells send into the array that all cells read."""

    cells: Cells
    row: Row
    out: Array
    first: int  # the place of the first owned cell there

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.each():
            self.out[self.first + self.cells.number(cell)] = self.row[cell]


@dataclass
class PartialSums(Job):
    """Begins the sum over a population, in one fixed order, for all-to-all coupling."""

    workers: Workers
    values: Array
    first: int
    count: int
    relative: bool  # whether to sum the differences from the first value
    out: Private
    parts: int

    @property
    def threads(self) -> int:
        return self.parts

    @kernel
    def run(self, step: int, offset: int) -> None:
        for part in self.workers.share(0, self.parts, _LANES):
            total = like(part, 0.0, target().wide)
            for start in range(0, self.count, self.parts):
                value = self.values[part + (self.first + start)]
                total += (
                    (value - self.values[self.first] if self.relative else value) if part + start < self.count else 0.0
                )
            self.out[part] = total


@dataclass
class FinalSum(Job):
    """Leaves the sum of the parts in the first."""

    sums: Private
    parts: int

    @kernel
    def run(self, step: int, offset: int) -> None:
        total = self.sums[0]
        for part in range(1, self.parts):
            total += self.sums[part]
        self.sums[0] = total


@dataclass
class Pooled(Record):
    """All-to-all coupling with one weight."""

    sum: Private
    weight: Row | Same
    own_count: float  # how often a cell's own value is taken off the sum
    first: int  # the place of the first sender


@dataclass
class WeightedSum(Record):
    """What each owned cell of a population gets on one channel. The connections are in rows, by target."""

    values: Array  # of all cells
    first: int  # the place of the first owned cell there
    starts: Array
    sources: Array
    weights: Array
    pools: tuple[Pooled, ...]
    of_differences: bool  # whether a cell gets each value less its own, as through a gap junction

    def term(self, connection: Integer, own: Operand) -> Value:
        """Return what one connection adds, for a cell whose own value is `own`."""
        value = self.values[integer(self.sources[connection])]
        return self.weights[connection] * (value - own if self.of_differences else value)

    @kernel
    def at(self, cell: Integer, number: Integer) -> Value:
        """Return Σ weight × value over a cell's connections, in a fixed order. `number` counts the owned cells."""
        own = self.values[self.first + number]
        total = wide(0.0)
        first, stop = self.starts[number], self.starts[number + 1]
        while first + _TERMS_AT_ONCE <= stop:  # a long row would wait for each addition to its total
            terms = [self.term(first + later, own) for later in range(_TERMS_AT_ONCE)]
            total, first = total + sum(terms[1:], terms[0]), first + _TERMS_AT_ONCE
        for connection in range(first, stop):
            total += self.term(connection, own)
        for pool in self.pools:
            relative = own - self.values[pool.first] if self.of_differences else own
            total += pool.weight[cell] * (pool.sum[0] - pool.own_count * relative)
        return total


@dataclass
class Receive(Task):
    """Leaves each cell's weighted sum in a row, for its step to read."""

    cells: Cells
    incoming: WeightedSum
    out: Row
    adds: bool = False  # to what `out` holds

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.each():
            total = self.incoming.at(cell, self.cells.number(cell))
            self.out[cell] = wide(self.out[cell]) + total if self.adds else total


@dataclass
class Sweep(Task):
    """One sweep of the Chebyshev iteration. The first reads the voltages, and leaves J(v) in `current`."""

    cells: Cells
    incoming: WeightedSum
    current: Row
    free: Row  # mV: the move that the voltage would make with no gap current
    gain: Row  # the move that a unit of gap current adds
    conductance: Row  # of all a cell's junctions
    moves: Array  # out. A later sweep finds the moves of the last sweep but one there
    weight: float
    other_moves: Array | None  # the first sweep clears them

    @kernel
    def run(self, step: int, offset: int) -> None:
        """Move each y by  weight × (better - y),  where `better` solves its own equation with its neighbours held."""
        for cell in self.cells.each():
            number = self.cells.number(cell)
            free = wide(self.free[cell])
            gain = wide(self.gain[cell])
            total = self.incoming.at(cell, number)
            place = self.incoming.first + number
            stiffness = 1 + gain * self.conductance[cell]
            if self.other_moves is not None:
                self.current[cell] = total
                self.moves[place], self.other_moves[place] = (free + gain * total) / stiffness, 0.0
            else:
                own = self.incoming.values[place]
                better = own + (free - own + gain * (wide(self.current[cell]) + total)) / stiffness
                self.moves[place] += self.weight * (better - self.moves[place])
