"""Ornstein-Uhlenbeck noise: exact at each tick of its own clock, and held until the next."""

from typing import Any

from numba import float32

from hhstream.codegen.lane_functions import RANDOM_GROUP, Lanes, load, random_normals, spread, store
from hhstream.engine.backend import TICK_BITS
from hhstream.engine.cpu.jobs import AddNoise
from hhstream.engine.cpu.routines.machine import address_of

_F = Lanes(float32, RANDOM_GROUP)


def define(real: Any) -> Any:
    V = Lanes(real, RANDOM_GROUP)

    def noise(job: AddNoise, step: int, offset: int) -> None:
        begin, end = int(step * job.per_step + 0.5), int((step + 1) * job.per_step + 0.5)
        left, last = max(begin, job.start), min(end, job.stop)
        process, out, slope_out, mask = job.process, job.out, job.slope_out, job.index_mask
        while left < last:
            tick = left >> TICK_BITS
            right = min(last, (tick + 1) << TICK_BITS)
            if left == job.start:  # begin in the stationary state
                for cell in range(0, job.count, RANDOM_GROUP):
                    store(_F, process, cell, random_normals(job.key, tick, job.first_cell + cell, 0))
            elif left == tick << TICK_BITS:
                key, first_cell, decay, kick = job.key, job.first_cell, job.decay, job.kick
                for cell in range(0, job.count, RANDOM_GROUP):
                    push = load(_F, kick, cell & mask) * random_normals(key, tick, first_cell + cell, 0)
                    store(_F, process, cell, load(_F, decay, cell & mask) * load(_F, process, cell) + push)
            share = (right - left) / (end - begin)
            slope = 3 * share * ((left - begin) + (right - end)) / (end - begin)
            for cell in range(0, job.count, RANDOM_GROUP):
                current = load(V, job.mean, cell & mask) + load(V, job.sd, cell & mask) * spread(
                    V, load(_F, process, cell)
                )
                store(V, out, cell, load(V, out, cell) + current * share)
                if address_of(slope_out):
                    store(V, slope_out, cell, load(V, slope_out, cell) + current * slope)
            left = right

    return noise
