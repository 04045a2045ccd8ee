"""Poisson drive. One random word decides how many spikes a cell gets in a tick, and when each comes."""

from typing import Any

from numba import uint32

from hhstream.codegen.lane_functions import (
    RANDOM_GROUP,
    Lanes,
    any_lane,
    load,
    load_firsts,
    load_seconds,
    random_words,
    ring_slot,
    spread,
    store_pairs,
    where,
)
from hhstream.engine.backend import SCRAMBLE, TICK_BITS
from hhstream.engine.cpu.jobs import AddPoisson

_W = Lanes(uint32, RANDOM_GROUP)


def define(real: Any) -> Any:
    V = Lanes(real, RANDOM_GROUP)

    def poisson(job: AddPoisson, step: int, offset: int) -> None:
        begin, end = int(step * job.per_step + 0.5), int((step + 1) * job.per_step + 0.5)
        left, last = max(begin, job.start), min(end, job.stop)
        ring, slot, odds, mask = (job.ring, ring_slot(step, job.slots) * job.receptors, job.odds, job.index_mask)
        key, first_cell, stride = job.key, job.first_cell, job.odds_stride
        while left < last:
            tick = left >> TICK_BITS
            right = min(last, (tick + 1) << TICK_BITS)
            skip, span = spread(_W, left - (tick << TICK_BITS)), spread(_W, right - left)
            to_go, per_part = (end - left) / (end - begin), 1 / (end - begin)
            for cell in range(0, job.count, RANDOM_GROUP):
                word = random_words(key, tick, first_cell + cell, 0)
                place, count, lateness, at = word | 1, spread(_W, 0), spread(_W, 0), cell & mask
                exists = word < load(_W, odds, at)
                while any_lane(exists):  # the last row of odds is zero
                    place = place * SCRAMBLE
                    when = (place >> (32 - TICK_BITS)) - skip
                    inside = exists & (when < span)
                    count, lateness = (where(inside, count + 1, count), where(inside, lateness + when, lateness))
                    at += stride
                    exists = word < load(_W, odds, at)
                weight, spikes = load(V, job.weight, cell & mask), spread(V, count)
                early = spikes * to_go - spread(V, lateness) * per_part
                firsts, seconds = load_firsts(V, ring, slot + cell), load_seconds(V, ring, slot + cell)
                store_pairs(V, ring, slot + cell, firsts + weight * early, seconds + weight * (spikes - early))
            left = right

    return poisson
