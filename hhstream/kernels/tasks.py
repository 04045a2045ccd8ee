"""What a mechanism is made of: tasks, the rows that they work on, and the parts that a back end supplies.

A CPU runs a task on a tile of cells, a vector at a time. A GPU runs it on one cell in each thread. So a
task never counts cells itself. It holds placeholders, such as `Cells`, and the back end puts its own
record in the place of each. The classes here say what those records can do.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hhstream.codegen.statements import StageCode
from hhstream.ir.language import Readable, Writable, integer
from hhstream.ir.records import Array, Record, Unchanging
from hhstream.ir.tracing import kernel
from hhstream.ir.values import DType, Integer, Operand, Value, cast
from hhstream.model.symbolic.expression import Symbol

GROUP = 64  # cells are shared out, and rows padded, in multiples of this


def padded(count: int) -> int:
    """Round a number of cells up to whole groups."""
    return -(-count // GROUP) * GROUP


@dataclass(eq=False)
class Row:
    """A value for each cell of a population that this process owns. Tasks index it with their own cell only.

    With no `values` it lasts for one pass over the cells: it is scratch on a CPU, and a register on a GPU.
    A `rare` row is used only at a spike or the like, so a GPU leaves it in memory.
    """

    name: object
    dtype: DType
    values: Array | None = None
    rare: bool = False

    def __getitem__(self, cell: Integer) -> Value:
        raise NotImplementedError

    def __setitem__(self, cell: Integer, value: Operand) -> None:
        raise NotImplementedError


@dataclass
class Same(Record):
    """Stands in for a row whose cells all have one value."""

    values: Unchanging

    def __getitem__(self, cell: Integer) -> Value:
        return self.values[0]


class Draw(NamedTuple):
    """One run of the random number generator, whose four words serve four cells."""

    cell: Integer  # the cells that `Cells.deal` gives values to
    slot: Integer  # where a row can keep a value for this draw
    counter: Integer


class Cells:
    """The cells that a task runs on. Bounds count the owned cells of the population, in whole groups."""

    def vectors(self, lanes: int, first: Integer | None = None, stop: Integer | None = None) -> Iterator[Value]:
        """Loop over the cells, up to `lanes` at a time, padding included. The body cannot branch on a cell."""
        raise NotImplementedError

    def each(self) -> Iterator[Integer]:
        """Loop over the cells one at a time."""
        raise NotImplementedError

    def flagged(self, flags: Row) -> Iterator[Integer]:
        """Loop over the cells for which a row of truth values is true."""
        raise NotImplementedError

    def number(self, cell: Integer) -> Integer:
        """Return a cell's place among the owned cells of its population."""
        raise NotImplementedError

    def identity(self, cell: Integer) -> Integer:
        """Return a cell's place in its whole population."""
        raise NotImplementedError

    def draws(self, first: Integer, stop: Integer) -> Iterator[Draw]:
        """Loop over the draws of these cells. Cell c gets word c // 16 % 4 of the counter c - c % 64 + c % 16."""
        raise NotImplementedError

    def deal(self, draw: Draw, values: list[Operand]) -> Value:
        """Give each cell of a draw its own of four values."""
        raise NotImplementedError

    def compute(self, formulas: StageCode, places: "Places") -> None:
        """Apply straight-line formulas to every cell, as quickly as the back end can; see `formulas.apply`."""
        raise NotImplementedError


class Slot:
    """What reaches a population's cells through one synapse type in one step, as a pair of weights for each.

    The first joins at the start of the step and the second at its end; see `model.update.arrivals`.
    """

    def read(self, cell: Integer, side: int) -> Value:
        """Return the weight that joins at the start of the step (side 0) or at its end (side 1)."""
        raise NotImplementedError

    def add(self, cell: Integer, early: Operand, late: Operand) -> None:
        raise NotImplementedError

    def clear(self, cell: Integer) -> None:
        raise NotImplementedError


# What formulas read and write: a row for each of their places, and a Slot for each Symbol("arrival", synapse).
Places = Mapping[Symbol, Readable | Writable | Slot]


@dataclass(frozen=True)
class Arrivals:
    """Where a synapse type's spikes wait for their step."""

    synapse: str

    def at(self, offset: Integer) -> Slot:
        """Return the slot of a step of the chunk."""
        raise NotImplementedError


class Workers:
    """The threads of a job."""

    def share(self, first: Integer, stop: Integer, lanes: int = 1) -> Iterator[Integer]:
        """Loop over a range of numbers, whose turns do not depend on one another."""
        raise NotImplementedError

    def until(self, offset: Integer) -> Integer:
        """Return the offset after the last step that this call covers."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Private:
    """An array that a job fills for the tasks after it. Each CPU thread fills its own, and so need not wait."""

    array: Array

    def __getitem__(self, index: Integer) -> Value:
        raise NotImplementedError

    def __setitem__(self, index: Integer, value: Operand) -> None:
        raise NotImplementedError


class Task(Record):
    """Work on the cells of one population. `offset` is the step's place in its chunk."""

    def run(self, step: int, offset: int) -> None:
        raise NotImplementedError

    def reaches(self, cells: range) -> bool:
        """Whether it has anything to do for these owned cells."""
        return True


class Job(Record):
    """Work that is not by cell, for `Workers`."""

    def run(self, step: int, offset: int) -> None:
        raise NotImplementedError

    @property
    def threads(self) -> int:
        """How many GPU threads it can keep busy."""
        return 1


@dataclass
class Cycle(Record):
    """Counts steps round and round, in 32 bits: a GPU divides 64-bit numbers very slowly."""

    length: int
    phase: Unchanging  # the position of the chunk's first step

    @kernel
    def position(self, offset: Integer) -> Integer:
        """Return where in the cycle a step of the chunk is."""
        place = 0
        if self.length > 1:  # any division is slow
            place = integer(cast(self.phase[0] + offset, np.uint32) % cast(self.length, np.uint32))
        return place

    def turns(self, offset: Integer) -> Value:
        """Return how many whole cycles fit into `offset` steps."""
        return integer(cast(offset, np.uint32) // cast(self.length, np.uint32))
