"""Poisson drive. One random word decides how many spikes a cell gets in a tick, and when each comes."""

from typing import Any

from numba import float32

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
from hhstream.engine.cpu.routines.machine import address_of, helper
from hhstream.engine.cpu.routines.ticks import WORDS, Overlap, for_each_tick

_COUNTS = Lanes(float32, RANDOM_GROUP)  # as floats, they are counted up with one masked instruction


@helper
def _spikes(job: AddPoisson, word: Any, odds: int, skip: Any, span: Any, whole_tick: bool) -> tuple[Any, Any]:
    """Return how many spikes fall in `span` parts of the tick after `skip`, and the sum of their places in it."""
    place, count, lateness = word | 1, spread(_COUNTS, 0), spread(WORDS, 0)
    stride, done, limit = job.odds_stride, 0, job.usual_rows
    while True:  # always taking the usual number of rows keeps the branches predictable
        for row in range(done, limit):
            place = place * SCRAMBLE
            when, inside = place >> (32 - TICK_BITS), word < load(WORDS, odds, row * stride)
            if not whole_tick:
                when -= skip
                inside &= when < span
            count, lateness = where(inside, count + 1, count), where(inside, lateness + when, lateness)
        if not any_lane(word < load(WORDS, odds, limit * stride)):  # the last row is zero
            return count, lateness
        done, limit = limit, limit + 1


def define(real: Any) -> Any:
    V = Lanes(real, RANDOM_GROUP)

    @helper
    def add(job: AddPoisson, step: int, overlap: Overlap, words: Any, first: int, stop: int) -> None:
        ring, slot, weights, mask = job.ring, ring_slot(step, job.slots) * job.receptors, job.weight, job.index_mask
        begin, end, left, right = overlap
        skip, span = spread(WORDS, left & ((1 << TICK_BITS) - 1)), spread(WORDS, right - left)
        to_go, per_part = (end - left) / (end - begin), 1 / (end - begin)
        for cell in range(first, stop, RANDOM_GROUP):
            word, odds = load(WORDS, words, cell - first), address_of(job.odds) + 4 * (cell & mask)
            if right - left == 1 << TICK_BITS:
                count, lateness = _spikes(job, word, odds, skip, span, True)
            else:
                count, lateness = _spikes(job, word, odds, skip, span, False)
            weight, spikes = load(V, weights, cell & mask), spread(V, count)
            early = fma(spread(V, lateness), -per_part, spikes * to_go)
            add_pairs(V, ring, slot + cell, weight * early, weight * (spikes - early))

    return for_each_tick(helper(lambda job, overlap: True), add)
