"""Where arrivals wait in a network whose rings do not fit the cache.

Adding to a random place of such a ring misses the cache, and the kernel then has to fetch and clear the
whole slot. So each tile has a box for each slot, to which arrivals are appended. Just before its step, the
tile adds them up in its thread's scratch. A box that fills up is emptied into the ring, from which the
tile then starts. The order of the additions never changes, and so neither do the sums.
"""

from typing import Any

import numpy as np

from hhstream.engine.cpu import jobs
from hhstream.engine.cpu.calling import address
from hhstream.engine.cpu.jobs import BOX_WORDS, END, LIMIT, RING_PART, START, USES_RING
from hhstream.engine.cpu.tiles import Tile, thread_count
from hhstream.engine.plan import Plan
from hhstream.engine.state import State, aligned, ring_bytes
from hhstream.network.parts import GROUP, padded
from hhstream.network.resources import memory_limit

_CACHED_RING_BYTES = 4e6  # a thread's share of all rings
_ENTRIES_A_CELL = 0.5  # the room in a box; more would take as much memory as the ring itself


class Inboxes:
    """The boxes of one synapse type. An entry is a pair of weights and an int32 receptor."""

    def __init__(self, plan: Plan, state: State, synapse: str, tiles: list[Tile]) -> None:
        self.precision, self.ring, layout = plan.run.precision, state.rings[synapse], plan.network.receptors(synapse)
        entry_bytes = 2 * plan.real.itemsize + 4
        self.firsts = {tile: layout[tile.population].start + tile.first for tile in tiles if tile.population in layout}
        self.numbers = {tile: number for number, tile in enumerate(self.firsts)}
        slots, widths = len(self.ring), np.array([padded(tile.count) for tile in self.firsts], np.int64)
        self.places = np.repeat(8 * BOX_WORDS * np.arange(len(widths), dtype=np.int32), widths // GROUP)
        room = np.tile((widths * _ENTRIES_A_CELL).astype(np.int64) | 1, (slots, 1))  # odd, to spread over the cache
        self.entries = np.empty(room.sum() * entry_bytes, np.uint8)
        self.boxes = aligned(room.size * BOX_WORDS, np.int64).reshape(*room.shape, BOX_WORDS)
        limits = address(self.entries) + (room.cumsum().reshape(room.shape) - 1) * entry_bytes
        self.boxes[..., LIMIT] = limits
        self.boxes[..., START] = self.boxes[..., END] = limits - (room - 1) * entry_bytes
        self.boxes[..., RING_PART] = address(self.ring) + self.ring.strides[0] * np.arange(slots)[:, None]
        self.emptier = jobs.EmptyBoxes(self.precision, boxes=self.boxes, count=room.size, ring=self.ring)
        self.emptier.run()  # so that a checkpoint never waits for the compiler
        self.notice_ring()

    def post_fields(self) -> dict[str, Any]:
        return {"boxes": self.boxes, "boxes_a_slot": len(self.firsts), "box_places": self.places}

    def collector(self, tile: Tile, out: Any) -> jobs.Collect:
        where = {"box": self.boxes[0, self.numbers[tile]], "boxes_a_slot": len(self.firsts), "slots": len(self.ring)}
        return jobs.Collect(self.precision, **where, first=self.firsts[tile], count=padded(tile.count), out=out)

    def notice_ring(self) -> None:
        """Have the tiles start from whatever the ring holds. Reading it allocates no page."""
        for tile, first in self.firsts.items():
            part = self.ring[:, first : first + padded(tile.count)]
            self.boxes[:, self.numbers[tile], USES_RING] = part.any(axis=(1, 2))


def inbox_bytes(plan: Plan) -> float:
    """Return about how much memory the inboxes take. It is 0 if the rings are small, or memory is short."""
    rings = sum(ring_bytes(plan).values())
    if plan.run.backend != "cpu" or not _CACHED_RING_BYTES * thread_count(plan) < rings < memory_limit() / 4:
        return 0
    return rings * _ENTRIES_A_CELL * (1 + 2 / plan.real.itemsize)


def make_inboxes(plan: Plan, state: State, tiles: list[Tile]) -> dict[str, Inboxes]:
    """Return the inboxes of each synapse type that has them."""
    reached = {pathway.synapse.name for pathway in plan.network.pathways} if inbox_bytes(plan) else ()
    return {
        name: Inboxes(plan, state, name, tiles) for name, ring in state.rings.items() if name in reached and ring.size
    }
