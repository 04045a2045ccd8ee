"""Stepping the instances of a forest's pool, which read their nodes and add to them."""

from collections.abc import Iterator
from dataclasses import dataclass

from hhstream.ir.language import Pointer, address_of, first_lane, integer, lanes_in, like, maximum, real, shuffle, where
from hhstream.ir.records import Array, Record, RecordList, Static
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, Value, as_value, ramp, target
from hhstream.kernels.detection import FAULT, Report
from hhstream.kernels.formulas import Compute
from hhstream.kernels.groves import Grove
from hhstream.kernels.spikes import SpikeLog
from hhstream.kernels.spread import Spread
from hhstream.kernels.tasks import Cells, Draw, Row, Task
from hhstream.model.symbolic.expression import Symbol

WINDOW = 8  # nodes that are read as one vector. So many copies of a cell lie side by side
SHEET = 16  # entries that have their constants side by side
WISH_SCALE = 2.0**40  # a wanted substep is compared as an integer, in units of its inverse


def _fixed(array: Array) -> Pointer:
    """Return an array that no kernel writes, so that a value is loaded once however often it is used."""
    return Pointer(address_of(array), array.dtype, unchanging=True)


def _end_to_end(parts: list[Value]) -> Value:
    """Lay vectors of one width end to end."""
    while len(parts) > 1:
        order = list(range(2 * parts[0].lanes))
        parts = [shuffle(order, low, high) for low, high in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _pieces(starts: Array, width: int, entry: Integer, shift: int = 0) -> list[Integer]:
    """Return where some entries lie, if each `width` of them lie together from their place in `starts` on."""
    lanes, first = lanes_in(entry), first_lane(entry)
    number = first >> (width.bit_length() - 1)
    if lanes < width:
        start = integer(_fixed(starts)[number]) + (first & (width - 1)) + shift
        return [start if lanes == 1 else ramp(start, lanes)]
    return [ramp(integer(_fixed(starts)[number + later]) + shift, width) for later in range(lanes // width)]


@dataclass
class Windows(Record):
    """Instances that lie on whole windows of nodes."""

    starts: Array  # the first slot of each

    def read(self, row: Array, entry: Integer) -> Value:
        return _end_to_end([row[slots] for slots in _pieces(self.starts, WINDOW, entry)])

    def add(self, row: Array, entry: Integer, value: Operand) -> None:
        pieces = _pieces(self.starts, WINDOW, entry)
        whole = like(entry, value, row.dtype) if lanes_in(value) == 1 else as_value(value)
        for number, slots in enumerate(pieces):
            lanes = list(range(number * WINDOW, (number + 1) * WINDOW))
            row[slots] += whole if len(pieces) == 1 else shuffle(lanes, whole)


@dataclass
class Scattered(Record):
    """Instances that each have a slot. Several may share one, so `AddTerms` adds their terms afterwards."""

    slots: Array

    def read(self, row: Array, entry: Integer) -> Value:
        first = first_lane(entry)
        return _end_to_end([row[integer(_fixed(self.slots)[first + lane])] for lane in range(lanes_in(entry))])


@dataclass
class RowAtNodes(Record):
    """A pool's row as a detector reads it: at one node of each cell. Where the node has no instance, it is 0."""

    cells: Cells
    row: Array
    entries: Array  # for each cell; negative for none

    def __getitem__(self, cell: Integer) -> Value:
        entry = integer(self.entries[self.cells.number(cell)])
        return where(entry >= 0, self.row[maximum(entry, 0)], real(0.0))


@dataclass
class ConstantTable(Record):
    """The constants of a pool, as [distinct sheets, constants, SHEET].

    Instances with the same values share a sheet. So one kernel serves for any values, and is quick on equal ones.
    """

    values: Array
    starts: Array  # where the sheet of each SHEET entries begins


@dataclass
class Clock(Record):
    """The substep that a grove is taking, which the detector of its first cell keeps."""

    grove: Grove
    leaders: Array  # for each grove, the place of that cell in `rows`
    rows: dict[Symbol, Array]

    def readers(self) -> dict[Symbol, "_Fixed"]:
        """A CPU's call is over before the clock moves, so it works out all that follows from it just once."""
        leader = _fixed(self.leaders)[self.grove.number]
        return {place: _Fixed((row if target().is_gpu else _fixed(row))[leader]) for place, row in self.rows.items()}


@dataclass(frozen=True)
class _Fixed:
    value: Value

    def __getitem__(self, cell: Integer) -> Value:
        return self.value


@dataclass(frozen=True)
class _Constant:
    cells: Cells
    table: ConstantTable
    column: int

    def __getitem__(self, cell: Integer) -> Value:
        pieces = _pieces(self.table.starts, SHEET, self.cells.number(cell), self.column * SHEET)
        return _end_to_end([self.table.values[places] for places in pieces])


@dataclass(frozen=True)
class _AtNodes:
    """A row of the nodes. To store in it adds to it, outside the formulas, so that nothing is fused with that sum."""

    cells: Cells
    nodes: Windows | Scattered
    row: Array

    def __getitem__(self, cell: Integer) -> Value:
        return self.nodes.read(self.row, self.cells.number(cell))

    def __setitem__(self, cell: Integer, value: Operand) -> None:
        assert isinstance(self.nodes, Windows)
        self.nodes.add(self.row, self.cells.number(cell), value)


@dataclass
class ShortestWish(Record):
    """The shortest substep that a node of the grove wants next; see kernels.nodes."""

    grove: Grove
    wishes: Array

    def __getitem__(self, cell: Integer) -> Value:
        return real(self.wishes[self.grove.number]) / WISH_SCALE


@dataclass
class StepInstances(Compute):
    """Applies a mechanism's formulas to every instance. `formulas` holds only the rows that are its own."""

    nodes: Windows | Scattered
    node_rows: dict[Symbol, Array]
    tables: RecordList[ConstantTable]
    columns: Static[tuple[tuple[Symbol, int, int], ...]]  # each constant's place, table and column
    clock: Clock | None

    def run(self, step: int, offset: int) -> None:
        places = self.formulas.places(offset)
        places |= {place: _AtNodes(self.cells, self.nodes, row) for place, row in self.node_rows.items()}
        for place, table, column in self.columns.value:
            places[place] = _Constant(self.cells, self.tables[table], column)
        if self.clock is not None:
            places |= self.clock.readers()
        self.cells.compute(self.formulas.code, places)


@dataclass
class AddTerms(Task):
    """Adds the terms of scattered instances to their nodes, in the order of the instances."""

    cells: Cells
    slots: Array  # after the last comes one that is none
    own_first: Array
    own_second: Array
    first: Array
    second: Array

    def add(self, entry: Integer) -> None:
        slot = integer(self.slots[entry])
        self.first[slot] += self.own_first[entry]
        self.second[slot] += self.own_second[entry]

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.each():
            entry = self.cells.number(cell)
            if not target().is_gpu:
                self.add(entry)
            elif entry == 0 or self.slots[max(entry - 1, 0)] != self.slots[entry]:  # one thread for each node
                sharer = entry
                while self.slots[sharer] == self.slots[entry]:
                    self.add(sharer)
                    sharer += 1


@dataclass
class Alarm(Task):
    """Reports the instances whose step has flagged a fault."""

    cells: Cells
    log: SpikeLog
    attention: Row
    codes: Row  # 1 + the low bits of a FaultCode
    report: Report

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.flagged(self.attention):
            self.report.keep(
                "min", FAULT, offset << 47 | self.cells.identity(cell) << 16 | integer(self.codes[cell]) - 1
            )
            self.log.stop(offset)


@dataclass
class NumberedCells(Record):
    """Cells that draw random numbers as if they had other places in their population; see `Cells.draws`.

    Neighbours no longer share a draw, so each cell makes the whole of one, and keeps its own word.
    """

    cells: Cells
    numbers: Spread

    def vectors(self, lanes: int, first: Integer | None = None, stop: Integer | None = None) -> Iterator[Value]:
        return self.cells.vectors(lanes, first, stop)

    @kernel
    def draws(self, first: Integer, stop: Integer) -> Iterator[Draw]:
        for cell in self.cells.vectors(SHEET, first, stop):
            yield Draw(cell, cell, self.numbers[cell] & ~48)

    def deal(self, draw: Draw, values: list[Operand]) -> Value:
        number = self.numbers[draw.cell]
        is_second = number & 16 != 0
        earlier_pair = where(is_second, values[1], values[0])
        later_pair = where(is_second, values[3], values[2])
        return where(number & 32 != 0, later_pair, earlier_pair)
