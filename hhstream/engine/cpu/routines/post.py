"""Delivering spikes into inboxes; see `inboxes`."""

from typing import Any

from numba import int32, int64

from hhstream.codegen.lane_functions import Lanes, load, prefetch, store
from hhstream.engine.cpu.jobs import BOX_WORDS, END, LIMIT, RING_PART, START, USES_RING, Post, RowFormat
from hhstream.engine.cpu.routines.arrivals import for_each_arrival
from hhstream.engine.cpu.routines.deliver import pair_adder
from hhstream.engine.cpu.routines.machine import address_of, helper, view
from hhstream.network.parts import GROUP

_GROUP_BITS = GROUP.bit_length() - 1


def box_emptier(real: Any) -> Any:
    V, pair_bytes, add_pair = Lanes(real, 2), real.bitwidth // 4, pair_adder(real)

    @helper
    def empty(box: Any, pairs: int) -> None:
        """Add a box's entries to an array of pairs, whose address is that of the receptor 0."""
        entry, end = box[START], box[END]
        while entry < end:
            add_pair(pairs, view(int32, entry + pair_bytes)[0], load(V, entry, 0))
            prefetch(entry + 1024)
            entry += pair_bytes + 4
        box[END] = box[START]

    return empty


def define(real: Any, rows: RowFormat) -> Any:
    V, pair_bytes, empty = Lanes(real, 2), real.bitwidth // 4, box_emptier(real)

    @helper
    def open_slot(job: Post, slot: int) -> tuple[int, Any]:
        return address_of(job.boxes) + 8 * BOX_WORDS * slot * job.boxes_a_slot, job.box_places

    @helper
    def add(slot: tuple[int, Any], target: int, both: Any) -> None:
        box = view(int64, slot[0] + slot[1][target >> _GROUP_BITS])
        entry = box[END]
        store(V, entry, 0, both)
        view(int32, entry + pair_bytes)[0] = target
        box[END] = entry + pair_bytes + 4
        prefetch(entry + 128)  # there are more boxes than streams that a CPU follows
        if entry == box[LIMIT]:
            empty(box, box[RING_PART])
            box[USES_RING] = 1

    return for_each_arrival(real, open_slot, add, rows)
