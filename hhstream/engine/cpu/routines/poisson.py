"""Poisson drive. One random word decides how many spikes a cell gets in a tick, and when each comes."""

from typing import Any

from hhstream.codegen.lane_functions import (
    RANDOM_GROUP,
    Lanes,
    add_pairs,
    any_lane,
    fma,
    load,
    ring_slot,
    spread,
    where,
)
from hhstream.engine.backend import SCRAMBLE, TICK_BITS
from hhstream.engine.cpu.jobs import AddPoisson
from hhstream.engine.cpu.routines.machine import helper
from hhstream.engine.cpu.routines.ticks import WORDS, Overlap, for_each_tick


def define(real: Any) -> Any:
    V = Lanes(real, RANDOM_GROUP)

    @helper
    def add(job: AddPoisson, step: int, overlap: Overlap, words: Any, first: int, stop: int) -> None:
        ring, slot, odds, mask = job.ring, ring_slot(step, job.slots) * job.receptors, job.odds, job.index_mask
        stride, weights, usual = job.odds_stride, job.weight, job.usual_rows
        begin, end, left, right = overlap
        skip, span = spread(WORDS, left & ((1 << TICK_BITS) - 1)), spread(WORDS, right - left)
        to_go, per_part = (end - left) / (end - begin), 1 / (end - begin)
        for cell in range(first, stop, RANDOM_GROUP):
            word, done, limit = load(WORDS, words, cell - first), 0, usual
            place, count, lateness = word | 1, spread(WORDS, 0), spread(WORDS, 0)
            while True:  # always taking the usual number of rows keeps the branches predictable
                for row in range(done, limit):
                    place = place * SCRAMBLE
                    when = (place >> (32 - TICK_BITS)) - skip
                    inside = (word < load(WORDS, odds, row * stride + (cell & mask))) & (when < span)
                    count, lateness = where(inside, count + 1, count), where(inside, lateness + when, lateness)
                if not any_lane(word < load(WORDS, odds, limit * stride + (cell & mask))):  # the last row is zero
                    break
                done, limit = limit, limit + 1
            weight, spikes = load(V, weights, cell & mask), spread(V, count)
            early = fma(spread(V, lateness), -per_part, spikes * to_go)
            add_pairs(V, ring, slot + cell, weight * early, weight * (spikes - early))

    return for_each_tick(helper(lambda job, overlap: True), add)
