"""Going through the arrivals that a step's spikes cause, for `deliver` and `post`.

A spike that arrives with a share r of step k still to go adds w r at the start of that step and
w (1 - r) at its end. If step k has already been taken, because the delay is under one step, it goes to
the next with r above 1, which makes up the charge that it missed.

Arrivals are added by step, then pathway, then source cell, on any number of threads.
"""

import math
from typing import Any

from numba import float64, int64, uint16, uint32

from hhstream.codegen.lane_functions import Lanes, on_stack, pair, prefetch, ring_slot, spread
from hhstream.engine.cpu.jobs import Deliver, Route, RowFormat, SpikeLog
from hhstream.engine.cpu.routines.machine import JobType, address_of, helper, unaligned, view
from hhstream.network.packing import index_mask

_LOG, _ROUTE = JobType(SpikeLog.kinds), JobType(Route.kinds)
_GATHERED = 256  # spikes
_INTEGERS, _FLOATS = Lanes(int64, 1), Lanes(float64, 1)
_ROWS_AHEAD = 8  # how many spikes ahead a row of connections is fetched
_ROW_CONNECTIONS = 80  # how much of it. A fixed amount needs no branch, and the CPU follows a longer row itself


@helper
def _steps_ahead(job: Deliver, fraction: float, delay: float) -> int:
    """Return in which step after its own a spike arrives. The delay is in steps."""
    return min(max(math.ceil(fraction + delay) - 1, int(delay + job.slack), job.soonest), job.slots)


@helper
def _slot(job: Deliver, next_slot: int, ahead: int) -> int:
    slot = next_slot + ahead - 1
    return slot - job.slots if slot >= job.slots else slot


def for_each_arrival(real: Any, open_slot: Any, add: Any, rows: RowFormat) -> Any:
    """Return a routine that calls add(open_slot(job, slot), target, pair) for each connection of each spike."""
    V, (width, own_weights, own_delays) = Lanes(real, 2), rows
    word, mask = uint16 if width == 2 else uint32, index_mask(width)

    @helper
    def fetch_row(route: Route, cell: int) -> None:
        first = route.row_starts[cell]
        for offset in range(0, _ROW_CONNECTIONS * width + 64, 64):
            prefetch(address_of(route.targets) + first * width + offset)
        for offset in range(0, _ROW_CONNECTIONS * 4 + 64, 64):
            if own_weights:
                prefetch(address_of(route.weights) + first * 4 + offset)
            if own_delays:
                prefetch(address_of(route.delays) + first * 4 + offset)

    @helper
    def arrival(job: Deliver, next_slot: int, fraction: float, delay: float, weight: float) -> tuple[Any, Any]:
        """Return the slot that a spike arrives in, and the weight's parts for the start and the end of that step."""
        ahead = _steps_ahead(job, fraction, delay)
        early = weight * (ahead + 1 - (fraction + delay))
        return open_slot(job, _slot(job, next_slot, ahead)), pair(V, early, weight - early)

    @helper
    def add_row(job: Deliver, route: Route, next_slot: int, cell: int, fraction: float, scale: float) -> None:
        targets, weights = address_of(route.targets), route.weights
        slot, both = arrival(job, next_slot, fraction, route.delay, scale)
        for connection in range(route.row_starts[cell], route.row_stops[cell]):
            target = unaligned(word, targets + connection * width) & mask
            if own_delays:
                weight = scale * weights[connection] if own_weights else scale
                slot, both = arrival(job, next_slot, fraction, route.delays[connection] * job.steps_per_ms, weight)
                add(slot, target, both)
            else:
                add(slot, target, both * spread(V, weights[connection]) if own_weights else both)

    def routine(job: Deliver, step: int, offset: int) -> None:
        """Spikes are gathered from all senders first, so that their rows can be fetched ahead."""
        routes, cells = on_stack(_INTEGERS, _GATHERED), on_stack(_INTEGERS, _GATHERED)
        fractions, scales = on_stack(_FLOATS, _GATHERED), on_stack(_FLOATS, _GATHERED)
        number, entry, last, next_slot = -1, 0, 0, ring_slot(step + 1, job.slots)
        while number < job.sender_count:
            count = 0
            while count < _GATHERED:
                if entry == last:
                    number += 1
                    if number == job.sender_count:
                        break
                    ends = view(int64, job.senders[4 * number])
                    entry, last = ends[offset], ends[offset + 1]
                    continue
                log, efficacies = view(_LOG, job.senders[4 * number + 1]), job.senders[4 * number + 2]
                route = view(_ROUTE, job.senders[4 * number + 3])
                routes[count], cells[count] = address_of(route), log.cells[entry]
                fractions[count] = log.fractions[entry]
                scales[count] = route.weight * view(float64, efficacies)[entry] if efficacies else route.weight
                prefetch(address_of(route.row_starts) + 8 * cells[count])
                count, entry = count + 1, entry + 1
            for spike in range(min(_ROWS_AHEAD, count)):
                fetch_row(view(_ROUTE, routes[spike]), cells[spike])
            for spike in range(count):
                if spike + _ROWS_AHEAD < count:
                    fetch_row(view(_ROUTE, routes[spike + _ROWS_AHEAD]), cells[spike + _ROWS_AHEAD])
                add_row(job, view(_ROUTE, routes[spike]), next_slot, cells[spike], fractions[spike], scales[spike])

    return routine
