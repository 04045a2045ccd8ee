"""Going through the arrivals that a step's spikes cause, for `deliver` and `post`.

A spike that arrives with a share r of step k still to go adds w r at the start of that step and
w (1 - r) at its end. If step k has already been taken, because the delay is under one step, it goes to
the next with r above 1, which makes up the charge that it missed.

Arrivals are added by step, then pathway, then source cell, on any number of threads.
"""

import math
from typing import Any

from numba import float64, uint16, uint32

from hhstream.codegen.lane_functions import Lanes, pair, prefetch, ring_slot, spread
from hhstream.engine.cpu.jobs import Deliver, RowFormat, SpikeLog
from hhstream.engine.cpu.routines.machine import JobType, address_of, helper, unaligned, view
from hhstream.network.packing import index_mask

_LOG = JobType(SpikeLog.kinds)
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
    def fetch_row(job: Deliver, cell: int) -> None:
        first = job.row_starts[cell]
        for offset in range(0, _ROW_CONNECTIONS * width + 64, 64):
            prefetch(address_of(job.targets) + first * width + offset)
        for offset in range(0, _ROW_CONNECTIONS * 4 + 64, 64):
            if own_weights:
                prefetch(address_of(job.weights) + first * 4 + offset)
            if own_delays:
                prefetch(address_of(job.delays) + first * 4 + offset)

    @helper
    def add_row(job: Deliver, next_slot: int, cell: int, fraction: float, scale: float) -> None:
        targets, weights = address_of(job.targets), job.weights
        ahead = _steps_ahead(job, fraction, job.delay)
        early = scale * (ahead + 1 - (fraction + job.delay))
        slot, both = open_slot(job, _slot(job, next_slot, ahead)), pair(V, early, scale - early)
        for connection in range(job.row_starts[cell], job.row_stops[cell]):
            target = unaligned(word, targets + connection * width) & mask
            if own_delays:
                delay = job.delays[connection] * job.steps_per_ms
                ahead = _steps_ahead(job, fraction, delay)
                weight = scale * weights[connection] if own_weights else scale
                early = weight * (ahead + 1 - (fraction + delay))
                add(open_slot(job, _slot(job, next_slot, ahead)), target, pair(V, early, weight - early))
            else:
                add(slot, target, both * spread(V, weights[connection]) if own_weights else both)

    def routine(job: Deliver, step: int, offset: int) -> None:
        for index in range(job.log_count):
            log, efficacies = view(_LOG, job.logs[2 * index]), job.logs[2 * index + 1]
            first, last = log.ends[offset], log.ends[offset + 1]
            if first == last:
                continue
            cells, fractions, next_slot = log.cells, log.fractions, ring_slot(step + 1, job.slots)
            for entry in range(first, last):
                prefetch(address_of(job.row_starts) + 8 * cells[entry])
            for entry in range(first, min(first + _ROWS_AHEAD, last)):
                fetch_row(job, cells[entry])
            for entry in range(first, last):
                if entry + _ROWS_AHEAD < last:
                    fetch_row(job, cells[entry + _ROWS_AHEAD])
                scale = job.weight * view(float64, efficacies)[entry] if efficacies else job.weight
                add_row(job, next_slot, cells[entry], fractions[entry], scale)

    return routine
