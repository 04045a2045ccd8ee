"""What the placeholders of `kernels.tasks` are on a CPU, where a task takes a tile of cells a vector at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hhstream.backends.cpu.cell_loop import CellLoop
from hhstream.backends.cpu.native import vector_bytes
from hhstream.codegen.fusing import fuse_multiply_adds
from hhstream.codegen.small_exponents import EXPONENT, assume_small_exponents, small_exponents
from hhstream.codegen.statements import StageCode
from hhstream.ir.language import (
    Pointer,
    Variable,
    address_of,
    any_lane,
    bits_as,
    first_lane,
    lanes_in,
    like,
    machine,
    pack,
    pointer,
    shuffle,
)
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Condition, Integer, Operand, Value, ramp, target
from hhstream.kernels.formulas import apply
from hhstream.kernels.tasks import GROUP, Cycle, Draw, Places

NARROW = 2  # cells. So few are spared the wide instructions, which slow the CPU's clock
_QUARTER = GROUP // 4


@dataclass
class Flags(Record):
    """A row of truth values, as bits. A vector of fewer than 8 cells takes a whole byte, and so is the only one."""

    words: Array

    def __setitem__(self, cell: Integer, mask: Operand) -> None:
        bits = pack(mask)
        pointer(address_of(self.words), bits.dtype)[first_lane(cell) >> (lanes_in(cell).bit_length() - 1)] = bits


class _SeenBits:
    """Stands in for a row, and keeps every bit that any value stored in it has."""

    def __init__(self, lanes: int) -> None:
        self.dtype = np.dtype(f"u{target().real.itemsize}")
        self.bits = Variable(like(ramp(0, lanes), 0, self.dtype))

    def __setitem__(self, cell: Integer, value: Operand) -> None:
        self.bits.set(self.bits.get() | bits_as(value, self.dtype))

    def all_under_two(self) -> Value:
        return ~any_lane(self.bits.get() & 1 << (8 * self.dtype.itemsize - 2) != 0)


@dataclass
class TileCells(Record):
    """A task's own index of a cell counts from the tile's first."""

    count: int
    first: int  # among the owned cells
    first_identity: int
    narrow: bool

    @kernel
    def vectors(self, lanes: int, first: Integer | None = None, stop: Integer | None = None) -> Iterator[Value]:
        begin = 0 if first is None else max(first - self.first, 0)
        for cell in range(begin, self.count if stop is None else min(stop - self.first, self.count), lanes):
            yield ramp(cell, lanes)

    @kernel
    def each(self) -> Iterator[Integer]:
        yield from range(self.count)

    @kernel
    def flagged(self, flags: Flags) -> Iterator[Value]:
        for word in range((self.count + 63) >> 6):
            bits = flags.words[word]
            while bits:
                cell = 64 * word + machine("lowest_set_bit", np.int64, bits)
                if cell >= self.count:
                    break
                bits &= bits - 1
                yield cell

    def number(self, cell: Integer) -> Integer:
        return cell + self.first

    def identity(self, cell: Integer) -> Integer:
        return cell + self.first_identity

    @kernel
    def draws(self, first: Integer, stop: Integer) -> Iterator[Draw]:
        for cell in self.vectors(GROUP, first, stop):
            start = first_lane(cell)
            yield Draw(cell, ramp(start >> 2, _QUARTER), ramp(self.identity(start), _QUARTER))

    def deal(self, draw: Draw, values: list[Operand]) -> Value:
        halves = (shuffle(list(range(2 * _QUARTER)), *pair) for pair in (values[:2], values[2:]))
        return shuffle(list(range(GROUP)), *halves)

    @kernel
    def compute(self, formulas: StageCode, places: Places) -> None:
        """Its loops give the same bits. The fast one is a pipeline, and may assume small exponents."""
        whole = fuse_multiply_adds(formulas)
        lanes = NARROW if self.narrow else max(8, vector_bytes() // target().real.itemsize)  # flags fill whole bytes
        plain = CellLoop(lanes, partial(apply, whole, places), pipeline=False)
        if self.narrow or not target().pipelined:
            plain.write(self.count)
            return
        short = assume_small_exponents(whole)
        fast, exponents = CellLoop(lanes, partial(apply, short, places), pipeline=True), small_exponents(short)
        fits: Condition = self.count >= fast.fewest_cells
        if exponents.statements and fits:
            seen = _SeenBits(4 * lanes)
            for cell in self.vectors(4 * lanes):
                apply(exponents, {**places, EXPONENT: seen}, cell)
            fits = seen.all_under_two()
        if fits:
            fast.write(self.count)
        else:
            plain.write(self.count)


@dataclass(frozen=True)
class PairedSlot:
    """A slot whose two weights for a cell lie side by side, so that an arrival is one addition."""

    pairs: Pointer

    def _both(self, cell: Integer) -> Value:
        return ramp(2 * first_lane(cell), 2 * lanes_in(cell))

    def read(self, cell: Integer, side: int) -> Value:
        if lanes_in(cell) == 1:
            return self.pairs[2 * cell + side]
        return shuffle(list(range(side, 2 * lanes_in(cell), 2)), self.pairs[self._both(cell)])

    def add(self, cell: Integer, early: Operand, late: Operand) -> None:
        order = [lane + side * lanes_in(cell) for lane in range(lanes_in(cell)) for side in (0, 1)]
        self.pairs[self._both(cell)] += shuffle(order, early, late)

    def clear(self, cell: Integer) -> None:
        self.pairs[self._both(cell)] = 0.0


@dataclass
class TileArrivals(Record):
    """A ring from a tile's first cell on. With no `slots` it is the one slot into which an inbox is emptied."""

    ring: Array
    slots: Cycle | None
    slot_length: int

    def at(self, offset: Integer) -> PairedSlot:
        start = 0 if self.slots is None else self.slots.position(offset) * self.slot_length
        return PairedSlot(pointer(address_of(self.ring, start), self.ring.dtype))


@dataclass
class OneWorker(Record):
    @kernel
    def share(self, first: Integer, stop: Integer, lanes: int = 1) -> Iterator[Integer]:
        for item in range(first, stop, lanes):
            yield item if lanes == 1 else ramp(item, lanes)

    def until(self, offset: Integer) -> Integer:
        return offset + 1
