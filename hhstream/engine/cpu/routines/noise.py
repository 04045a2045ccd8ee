"""Ornstein-Uhlenbeck noise: exact at each tick of its own clock, and held until the next."""

from typing import Any

from numba import float32, uint32

from hhstream.codegen.lane_functions import RANDOM_GROUP, Lanes, load, normals, on_stack, random_words, spread, store
from hhstream.engine.backend import TICK_BITS
from hhstream.engine.cpu.jobs import AddNoise
from hhstream.engine.cpu.routines.machine import address_of

_F, _W = Lanes(float32, RANDOM_GROUP), Lanes(uint32, RANDOM_GROUP)
_GROUPS = 16  # random words are drawn for this many groups ahead, in a short loop that the CPU can overlap


def define(real: Any) -> Any:
    V = Lanes(real, RANDOM_GROUP)

    def noise(job: AddNoise, step: int, offset: int) -> None:
        begin, end = int(step * job.per_step + 0.5), int((step + 1) * job.per_step + 0.5)
        left, last = max(begin, job.start), min(end, job.stop)
        process, out, slope_out, mask, words = (
            job.process,
            job.out,
            job.slope_out,
            job.index_mask,
            on_stack(_W, _GROUPS),
        )
        key, first_cell, mean, sd, decay, kick = job.key, job.first_cell, job.mean, job.sd, job.decay, job.kick
        while left < last:
            tick = left >> TICK_BITS
            right = min(last, (tick + 1) << TICK_BITS)
            starts = left == job.start  # then the process begins in its stationary state
            moves = starts or left == tick << TICK_BITS
            share = (right - left) / (end - begin)
            slope = 3 * share * ((left - begin) + (right - end)) / (end - begin)
            for block in range(0, job.count, _GROUPS * RANDOM_GROUP):
                stop = min(block + _GROUPS * RANDOM_GROUP, job.count)
                for cell in range(block, stop if moves else block, RANDOM_GROUP):
                    store(_W, words, cell - block, random_words(key, tick, first_cell + cell))
                for cell in range(block, stop if moves else block, RANDOM_GROUP):
                    new = normals(load(_W, words, cell - block))
                    if not starts:
                        new = load(_F, decay, cell & mask) * load(_F, process, cell) + load(_F, kick, cell & mask) * new
                    store(_F, process, cell, new)
                for cell in range(block, stop, RANDOM_GROUP):
                    current = load(V, mean, cell & mask) + load(V, sd, cell & mask) * spread(V, load(_F, process, cell))
                    store(V, out, cell, load(V, out, cell) + current * share)
                    if address_of(slope_out):
                        store(V, slope_out, cell, load(V, slope_out, cell) + current * slope)
            left = right

    return noise
