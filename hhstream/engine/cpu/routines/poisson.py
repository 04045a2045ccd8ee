"""Poisson drive. One random word decides how many spikes a cell gets in a tick, and when each comes."""

from typing import Any

from numba import uint32

from hhstream.codegen.lane_functions import (
    RANDOM_GROUP,
    Lanes,
    add_pairs,
    any_lane,
    load,
    on_stack,
    random_words,
    ring_slot,
    spread,
    store,
    where,
)
from hhstream.engine.backend import SCRAMBLE, TICK_BITS
from hhstream.engine.cpu.jobs import AddPoisson

_W = Lanes(uint32, RANDOM_GROUP)
_GROUPS = 16  # random words are drawn for this many groups ahead, in a short loop that the CPU can overlap


def define(real: Any) -> Any:
    V = Lanes(real, RANDOM_GROUP)

    def poisson(job: AddPoisson, step: int, offset: int) -> None:
        begin, end = int(step * job.per_step + 0.5), int((step + 1) * job.per_step + 0.5)
        left, last = max(begin, job.start), min(end, job.stop)
        ring, slot, odds, mask = job.ring, ring_slot(step, job.slots) * job.receptors, job.odds, job.index_mask
        key, first_cell, stride, weights = job.key, job.first_cell, job.odds_stride, job.weight
        words, usual = on_stack(_W, _GROUPS), job.usual_rows
        while left < last:
            tick = left >> TICK_BITS
            right = min(last, (tick + 1) << TICK_BITS)
            skip, span = spread(_W, left - (tick << TICK_BITS)), spread(_W, right - left)
            to_go, per_part = (end - left) / (end - begin), 1 / (end - begin)
            for block in range(0, job.count, _GROUPS * RANDOM_GROUP):
                stop = min(block + _GROUPS * RANDOM_GROUP, job.count)
                for cell in range(block, stop, RANDOM_GROUP):
                    store(_W, words, cell - block, random_words(key, tick, first_cell + cell))
                for cell in range(block, stop, RANDOM_GROUP):
                    word, done, limit = load(_W, words, cell - block), 0, usual
                    place, count, lateness = word | 1, spread(_W, 0), spread(_W, 0)
                    while True:  # always taking the usual number of rows keeps the branches predictable
                        for row in range(done, limit):
                            place = place * SCRAMBLE
                            when = (place >> (32 - TICK_BITS)) - skip
                            inside = (word < load(_W, odds, row * stride + (cell & mask))) & (when < span)
                            count, lateness = where(inside, count + 1, count), where(inside, lateness + when, lateness)
                        if not any_lane(word < load(_W, odds, limit * stride + (cell & mask))):  # the last row is zero
                            break
                        done, limit = limit, limit + 1
                    weight, spikes = load(V, weights, cell & mask), spread(V, count)
                    early = spikes * to_go - spread(V, lateness) * per_part
                    add_pairs(V, ring, slot + cell, weight * early, weight * (spikes - early))
            left = right

    return poisson
