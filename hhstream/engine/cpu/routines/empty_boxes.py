"""Emptying every inbox into its ring; see `inboxes`."""

from typing import Any

from numba import int64

from hhstream.engine.cpu.jobs import BOX_WORDS, END, RING_PART, START, USES_RING, EmptyBoxes
from hhstream.engine.cpu.routines.machine import address_of, view
from hhstream.engine.cpu.routines.post import box_emptier


def define(real: Any) -> Any:
    empty = box_emptier(real)

    def empty_boxes(job: EmptyBoxes, step: int, offset: int) -> None:
        for number in range(job.count):
            box = view(int64, address_of(job.boxes) + 8 * BOX_WORDS * number)
            box[USES_RING] |= box[END] > box[START]
            empty(box, box[RING_PART])

    return empty_boxes
