"""Ornstein-Uhlenbeck noise: exact at each tick of its own clock, and held until the next."""

from typing import Any

from numba import float32

from hhstream.codegen.lane_functions import RANDOM_GROUP, Lanes, fma, load, normals, polar, spread, store
from hhstream.engine.backend import TICK_BITS
from hhstream.engine.cpu.jobs import AddNoise
from hhstream.engine.cpu.routines.machine import address_of, helper
from hhstream.engine.cpu.routines.ticks import WORDS, Overlap, for_each_tick

_F = Lanes(float32, RANDOM_GROUP)


@helper
def _moves(job: AddNoise, overlap: Overlap) -> bool:
    return overlap.left == job.start or overlap.left & ((1 << TICK_BITS) - 1) == 0


def define(real: Any) -> Any:
    V = Lanes(real, RANDOM_GROUP)

    @helper
    def add(job: AddNoise, step: int, overlap: Overlap, words: Any, first: int, stop: int) -> None:
        process, out, slope_out, mask = job.process, job.out, job.slope_out, job.index_mask
        mean, sd, leak, kick = job.mean, job.sd, job.leak, job.kick
        begin, end, left, right = overlap
        starts = left == job.start  # then the process begins in its stationary state
        moved = stop if _moves(job, overlap) else first
        # As one loop, these two would be a chain too long for the CPU to overlap with the next group's.
        for cell in range(first, moved, RANDOM_GROUP):
            store(WORDS, words, cell - first, polar(load(WORDS, words, cell - first)))
        for cell in range(first, moved, RANDOM_GROUP):
            new = normals(load(WORDS, words, cell - first))
            if not starts:
                old = load(_F, process, cell)
                new = old + fma(load(_F, kick, cell & mask), new, load(_F, leak, cell & mask) * old)
            store(_F, process, cell, new)
        share = (right - left) / (end - begin)
        slope = 3 * share * ((left - begin) + (right - end)) / (end - begin)
        for cell in range(first, stop, RANDOM_GROUP):
            current = fma(load(V, sd, cell & mask), spread(V, load(_F, process, cell)), load(V, mean, cell & mask))
            store(V, out, cell, fma(current, share, load(V, out, cell)))
            if address_of(slope_out):
                store(V, slope_out, cell, fma(current, slope, load(V, slope_out, cell)))

    return for_each_tick(_moves, add)
