"""Copying recorded values into the chunk's frames."""

from typing import Any

from numba import types

from hhstream.codegen.lane_functions import Lanes, load, ring_slot, store
from hhstream.engine.cpu.jobs import Sample
from hhstream.engine.cpu.routines.machine import address_of, view

_WIDTH = 16


def define(real: Any, frame_precision: str) -> Any:
    stored = getattr(types, frame_precision)
    V, OUT = Lanes(real, _WIDTH), Lanes(stored, _WIDTH)

    def sample(job: Sample, step: int, offset: int) -> None:
        if ring_slot(step, job.stride):
            return
        row, cells, out = job.row, job.cells, view(stored, job.out)
        at = (offset // job.stride if job.stride > 1 else offset) * job.frame_width
        whole = 0 if address_of(cells) else job.count & -_WIDTH
        for cell in range(0, whole, _WIDTH):
            store(OUT, out, at + cell, load(V, row, cell))
        for index in range(whole, job.count):
            out[at + index] = row[cells[index] if address_of(cells) else index]

    return sample
