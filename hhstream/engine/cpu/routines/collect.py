"""Emptying a tile's inbox into the arrivals that its kernel reads; see `inboxes`."""

from typing import Any

from numba import int64

from hhstream.codegen.lane_functions import Lanes, load, prefetch, ring_slot, store
from hhstream.engine.cpu.jobs import BOX_WORDS, END, RING_PART, START, USES_RING, Collect
from hhstream.engine.cpu.routines.machine import address_of, helper, view
from hhstream.engine.cpu.routines.post import box_emptier


@helper
def _box(job: Collect, step: int) -> Any:
    return view(int64, address_of(job.box) + 8 * BOX_WORDS * ring_slot(step, job.slots) * job.boxes_a_slot)


def define(real: Any) -> Any:
    V, pair_bytes, empty = Lanes(real, 16), real.bitwidth // 4, box_emptier(real)

    def collect(job: Collect, step: int, offset: int) -> None:
        box, following = _box(job, step), _box(job, step + 1)
        prefetch(address_of(_box(job, step + 2)))  # a small tile would spend its time waiting for these
        for line in range(following[START], min(following[END] + 64, following[START] + 1024), 64):
            prefetch(line)
        pairs, skipped = address_of(job.out), job.first * pair_bytes
        if box[USES_RING]:
            ring = box[RING_PART] + skipped
            for at in range(0, 2 * job.count, 16):
                store(V, pairs, at, load(V, ring, at))
                store(V, ring, at, 0)
            box[USES_RING] = 0
        empty(box, pairs - skipped)

    return collect
