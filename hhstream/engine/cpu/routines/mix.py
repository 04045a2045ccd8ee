"""Filling a tile's input row from a feed."""

from typing import Any

from numba import float64, int64

from hhstream.codegen.lane_functions import Lanes, fma, load, spread, store
from hhstream.engine.cpu.jobs import Feeding, Mix
from hhstream.engine.cpu.routines.machine import JobType, view

_FEEDING = JobType(Feeding.kinds)
_WIDTH = 32  # divides every padded count


def define(real: Any) -> Any:
    V = Lanes(real, _WIDTH)

    def mix(job: Mix, step: int, offset: int) -> None:
        feeding, out, origin = view(_FEEDING, job.feeding), job.out, job.first_cell
        level, terms = spread(V, feeding.level[offset]), feeding.terms
        for cell in range(0, job.count, _WIDTH):
            store(V, out, cell, level)
        for at in range(0, 6 * feeding.term_count, 6):
            first, width, rows, depth = terms[at], terms[at + 1], terms[at + 2], terms[at + 5]
            low, high = max(first - origin, 0), min(first + width - origin, job.count)
            for k in range(depth if low < high else 0):
                weight = view(float64, terms[at + 4])[offset * depth + k]
                row = (view(int64, terms[at + 3])[offset] + k) * width + origin - first
                for cell in range(low, high if weight else low, _WIDTH):
                    store(V, out, cell, fma(load(V, rows, row + cell), weight, load(V, out, cell)))

    return mix
