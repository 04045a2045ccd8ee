"""Where arrivals wait in a network whose rings do not fit the cache.

Adding to a random place of such a ring misses the cache, and the kernel then has to fetch and clear the
whole slot. So each tile has a box for each slot, to which arrivals are appended. Just before its step, the
tile adds them up in its thread's scratch. A box that fills up is emptied into the ring, from which the
tile then starts. The order of the additions never changes, and so neither do the sums.
"""

from dataclasses import dataclass

import numpy as np

from hhstream.backends.cpu.tiles import Tile, thread_count
from hhstream.ir.language import Pointer, address_of, integer, machine, pointer, real, shuffle
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, Value, ramp, target
from hhstream.kernels.tasks import GROUP, Cycle, padded
from hhstream.program.plan import Plan
from hhstream.program.program import Program
from hhstream.program.state import aligned, ring_bytes
from hhstream.resources import memory_limit

_CACHED_RING_BYTES = 4e6  # a thread's share of all rings
_ENTRIES_A_CELL = 0.5  # the room in a box; more would take as much memory as the ring itself
# Places in a box: the addresses after its entries, of its last possible entry, of its first, and of its slot in the
# ring; and whether the ring holds arrivals for it. Each box has a cache line of its own.
_END, _LIMIT, _START, _RING_PART, _USES_RING, _BOX_WORDS = 0, 1, 2, 3, 4, 8


class PairSink(Record):
    """A CPU holds an arrival's two weights as one short vector."""

    def pair(self, early: Operand, late: Operand) -> Value:
        return shuffle([0, 1], real(early), real(late))


def _pair_bytes() -> int:
    """An entry is a pair of weights and an int32 receptor."""
    return 2 * target().real.itemsize


@kernel
def _empty(box: Pointer, pairs_address: Integer) -> None:
    """Add a box's entries to an array of pairs, whose address is that of the receptor 0."""
    pairs = pointer(pairs_address, target().real)
    for entry in range(box[_START], box[_END], _pair_bytes() + 4):
        receptor = pointer(entry + _pair_bytes(), np.int32)[0]
        pairs[ramp(2 * integer(receptor), 2)] += pointer(entry, pairs.dtype)[ramp(0, 2)]
        machine("prefetch", None, entry + 1024)
    box[_END] = box[_START]


@dataclass
class Posting(PairSink):
    """Appends arrivals to the boxes of one thread's tiles."""

    boxes: Array  # [slot, tile, _BOX_WORDS]
    slot_words: int
    places: Array  # for each group of receptors, the bytes from a slot's first box to its own

    def open(self, slot: Integer) -> Value:
        return address_of(self.boxes, slot * self.slot_words)

    @kernel
    def add(self, opened: Value, receptor: Integer, pair: Value) -> None:
        """Append an arrival to its tile's box. A box that is then full is emptied into the ring."""
        box = pointer(opened + self.places[receptor >> (GROUP.bit_length() - 1)], np.int64)
        entry = box[_END]
        pointer(entry, pair.dtype)[ramp(0, 2)] = pair
        pointer(entry + _pair_bytes(), np.int32)[0] = receptor
        box[_END] = entry + (_pair_bytes() + 4)
        machine("prefetch", None, entry + 128)  # there are more boxes than streams that a CPU follows
        if entry == box[_LIMIT]:
            _empty(box, box[_RING_PART])
            box[_USES_RING] = 1


@dataclass
class Collect(Record):
    """Adds up a tile's inbox in `out`, which the cells' step has left at zero."""

    boxes: Array  # from the tile's box of the first slot on
    slot_words: int
    slots: Cycle
    first: int  # the tile's first receptor
    count: int
    out: Array

    def box(self, offset: Integer) -> Pointer:
        return pointer(address_of(self.boxes, self.slots.position(offset) * self.slot_words), np.int64)

    @kernel
    def run(self, step: int, offset: int) -> None:
        """Start from what the ring holds for this step, if anything, and add the entries of the box."""
        box, following = self.box(offset), self.box(offset + 1)
        machine("prefetch", None, self.box(offset + 2).address)  # a small tile would spend its time waiting for these
        for line in range(following[_START], min(following[_END] + 64, following[_START] + 1024), 64):
            machine("prefetch", None, line)
        skipped = self.first * _pair_bytes()
        if box[_USES_RING]:
            ring = pointer(box[_RING_PART] + skipped, self.out.dtype)
            for start in range(0, 2 * self.count, 16):
                self.out[ramp(start, 16)] = ring[ramp(start, 16)]
                ring[ramp(start, 16)] = 0.0
            box[_USES_RING] = 0
        _empty(box, address_of(self.out) - skipped)


@dataclass
class EmptyBoxes(Record):
    """Moves what waits in a synapse type's inboxes to its ring."""

    boxes: Array
    words: int

    @kernel
    def run(self, step: int, offset: int) -> None:
        for first in range(0, self.words, _BOX_WORDS):
            box = pointer(address_of(self.boxes, first), np.int64)
            if box[_END] > box[_START]:
                box[_USES_RING] = 1
                _empty(box, box[_RING_PART])


class Inboxes:
    """The boxes of one synapse type."""

    def __init__(self, program: Program, synapse: str, tiles: list[Tile]) -> None:
        self.ring = program.state.rings[synapse]
        self.slots = program.timings[synapse].slots
        layout = program.plan.network.receptors(synapse)
        entry_bytes = 2 * self.ring.itemsize + 4
        self.firsts = {tile: layout[tile.population].start + tile.first for tile in tiles if tile.population in layout}
        self.numbers = {tile: number for number, tile in enumerate(self.firsts)}
        slots = len(self.ring)
        widths = np.array([padded(tile.count) for tile in self.firsts], np.int64)
        self.places = np.repeat(8 * _BOX_WORDS * np.arange(len(widths), dtype=np.int32), widths // GROUP)
        room = np.tile((widths * _ENTRIES_A_CELL).astype(np.int64) | 1, (slots, 1))  # odd, to spread over the cache
        self.entries = np.empty(room.sum() * entry_bytes, np.uint8)
        self.boxes = aligned(room.size * _BOX_WORDS, np.int64).reshape(*room.shape, _BOX_WORDS)
        limits = self.entries.ctypes.data + (room.cumsum().reshape(room.shape) - 1) * entry_bytes
        self.boxes[..., _LIMIT] = limits
        self.boxes[..., _START] = self.boxes[..., _END] = limits - (room - 1) * entry_bytes
        self.boxes[..., _RING_PART] = self.ring.ctypes.data + self.ring.strides[0] * np.arange(slots)[:, None]
        self.notice_ring()

    def posting(self) -> Posting:
        return Posting(self.boxes, self.boxes[0].size, self.places)

    def collector(self, tile: Tile, out: Array) -> Collect:
        box = self.boxes[0, self.numbers[tile]]
        return Collect(
            boxes=box,
            slot_words=self.boxes[0].size,
            slots=self.slots,
            first=self.firsts[tile],
            count=padded(tile.count),
            out=out,
        )

    def emptier(self) -> EmptyBoxes:
        return EmptyBoxes(self.boxes, self.boxes.size)

    def notice_ring(self) -> None:
        """Have the tiles start from whatever the ring holds. Reading it allocates no page."""
        for tile, first in self.firsts.items():
            part = self.ring[:, first : first + padded(tile.count)]
            self.boxes[:, self.numbers[tile], _USES_RING] = part.any(axis=(1, 2))


def inbox_bytes(plan: Plan) -> float:
    """Return about how much memory the inboxes take. It is 0 if the rings are small, or memory is short."""
    rings = sum(ring_bytes(plan).values())
    if plan.run.backend != "cpu" or not _CACHED_RING_BYTES * thread_count(plan) < rings < memory_limit() / 4:
        return 0
    return rings * _ENTRIES_A_CELL * (1 + 2 / plan.real.itemsize)


def make_inboxes(program: Program, tiles: list[Tile]) -> dict[str, Inboxes]:
    """Return the inboxes of each synapse type that has them."""
    if not inbox_bytes(program.plan):
        return {}
    reached = {pathway.synapse.name for pathway in program.plan.network.pathways}
    return {
        name: Inboxes(program, name, tiles)
        for name, ring in program.state.rings.items()
        if name in reached and ring.size
    }
