"""A stable sort of spikes by time, which takes linear time.

Each step gets as many buckets as it has spikes. Dealing the spikes into those leaves them nearly in
order, and an insertion sort does the rest.
"""

from typing import Any

from hhstream.engine.cpu.jobs import Order
from hhstream.engine.cpu.routines.machine import helper

_MOST_MOVES = 16  # for each spike. Volleys that are tighter still are left to a general sort


@helper
def _running_sums(counts: Any, length: int) -> None:
    """Turn each count into the sum of those before it."""
    total = 0
    for index in range(length):
        counts[index], total = total, total + counts[index]


def define(real: Any) -> Any:
    def order(job: Order, first_step: int, step_count: int) -> None:
        steps, fractions, count, dt = job.steps, job.fractions, job.count, job.dt
        firsts, buckets, places, times, cells = job.step_starts, job.buckets, job.places, job.times, job.ordered_cells
        per_ms = 1 / dt
        if not count:
            return
        for spike in range(count):
            firsts[steps[spike] - first_step] += 1
        _running_sums(firsts, step_count + 1)
        for spike in range(count):
            first = firsts[steps[spike] - first_step]
            size = firsts[steps[spike] - first_step + 1] - first
            share = (steps[spike] + fractions[spike]) * dt * per_ms - steps[spike]  # equal times get equal shares
            bucket = buckets[spike] = first + max(min(int(share * size), size - 1), 0)
            places[bucket] += 1
        _running_sums(places, count)
        for spike in range(count):
            place = places[buckets[spike]]
            places[buckets[spike]] = place + 1
            times[place], cells[place] = (steps[spike] + fractions[spike]) * dt, job.cells[spike]
        moves = 0
        for spike in range(1, count):
            time, cell, place = times[spike], cells[spike], spike
            while place and times[place - 1] > time:
                times[place], cells[place] = times[place - 1], cells[place - 1]
                place -= 1
            times[place], cells[place] = time, cell
            moves += spike - place
            if moves > _MOST_MOVES * count:
                return
        job.done = 1

    return order
