"""What noise and Poisson input share: the ticks of their own clock that a step overlaps, and random words."""

from typing import Any, NamedTuple

from numba import uint32

from hhstream.codegen.lane_functions import RANDOM_GROUP, Lanes, on_stack, random_words, store
from hhstream.engine.backend import TICK_BITS

WORDS = Lanes(uint32, RANDOM_GROUP)
_GROUPS = 16  # words are drawn for this many groups ahead, in a short loop that the CPU can overlap
_BLOCK = _GROUPS * RANDOM_GROUP


class Overlap(NamedTuple):
    """A step from `begin` to `end`, and its part within one tick, from `left` to `right`. In parts of a tick."""

    begin: int
    end: int
    left: int
    right: int


def for_each_tick(needs_words: Any, add: Any) -> Any:
    """Return a routine that calls add(job, step, overlap, words, first, stop) for each tick and block of cells.

    `words` begins at the cell `first`. It is filled only if needs_words(job, overlap).
    """

    def routine(job: Any, step: int, offset: int) -> None:
        begin, end = int(step * job.per_step + 0.5), int((step + 1) * job.per_step + 0.5)
        left, last = max(begin, job.start), min(end, job.stop)
        words, key, first_cell = on_stack(WORDS, _GROUPS), job.key, job.first_cell
        while left < last:
            tick = left >> TICK_BITS
            overlap = Overlap(begin, end, left, min(last, (tick + 1) << TICK_BITS))
            for first in range(0, job.count, _BLOCK):
                stop = min(first + _BLOCK, job.count)
                for cell in range(first, stop if needs_words(job, overlap) else first, RANDOM_GROUP):
                    store(WORDS, words, cell - first, random_words(key, tick, first_cell + cell))
                add(job, step, overlap, words, first, stop)
            left = overlap.right

    return routine
