"""Delivering spikes.

A spike that arrives with a share r of step k still to go adds w r at the start of that step and
w (1 - r) at its end. If step k has already been taken, because the delay is under one step, it goes to
the next with r above 1, which makes up the charge that it missed.

Arrivals are added by step, then pathway, then source cell, on any number of threads.
"""

import math
from typing import Any

from numba import float64, uint32

from hhstream.codegen.lane_functions import Lanes, fma, load, pair, prefetch, ring_slot, spread, store
from hhstream.engine.cpu.jobs import Deliver, SpikeLog
from hhstream.engine.cpu.routines.machine import JobType, address_of, helper, view

_LOG = JobType(SpikeLog.kinds)
# How many spikes ahead a row of connections is fetched, and the places that it adds to.
_ROWS_AHEAD, _TARGETS_AHEAD = 8, 2
_ROW_LINES = 6


@helper
def _steps_ahead(job: Deliver, fraction: float, delay: float) -> int:
    """Return in which step after its own a spike arrives. The delay is in steps."""
    return min(max(math.ceil(fraction + delay) - 1, int(delay + job.slack), job.soonest), job.slots)


@helper
def _fetch_row(job: Deliver, cell: int) -> None:
    """Fetch a fixed number of lines, which needs no branch on the row's length. The CPU follows a longer row itself."""
    start = 4 * job.row_starts[cell]
    for line in range(_ROW_LINES):
        prefetch(address_of(job.targets) + start + 64 * line)
        if address_of(job.weights):
            prefetch(address_of(job.weights) + start + 64 * line)


def define(real: Any) -> Any:
    V, pair_bytes = Lanes(real, 2), real.bitwidth // 4

    @helper
    def slot_address(job: Deliver, next_slot: int, ahead: int) -> int:
        slot = next_slot + ahead - 1
        return address_of(job.ring) + (slot - job.slots if slot >= job.slots else slot) * job.receptors * pair_bytes

    @helper
    def add_with_own_delays(job: Deliver, next_slot: int, cell: int, fraction: float, scale: float) -> None:
        for connection in range(job.row_starts[cell], job.row_stops[cell]):
            delay = job.delays[connection] * job.steps_per_ms
            ahead = _steps_ahead(job, fraction, delay)
            weight = scale * job.weights[connection] if address_of(job.weights) else scale
            early = weight * (ahead + 1 - (fraction + delay))
            slot, at = slot_address(job, next_slot, ahead), 2 * job.targets[connection]
            store(V, slot, at, load(V, slot, at) + pair(V, early, weight - early))

    @helper
    def add_with_one_delay(job: Deliver, next_slot: int, cell: int, fraction: float, scale: float) -> None:
        ahead, targets, weights = _steps_ahead(job, fraction, job.delay), job.targets, job.weights
        early = scale * (ahead + 1 - (fraction + job.delay))
        slot, both = slot_address(job, next_slot, ahead), pair(V, early, scale - early)
        if address_of(weights):
            for connection in range(job.row_starts[cell], job.row_stops[cell]):
                at = 2 * uint32(targets[connection])
                store(V, slot, at, fma(both, spread(V, weights[connection]), load(V, slot, at)))
        else:
            for connection in range(job.row_starts[cell], job.row_stops[cell]):
                at = 2 * uint32(targets[connection])
                store(V, slot, at, load(V, slot, at) + both)

    @helper
    def fetch_targets(job: Deliver, next_slot: int, cell: int, fraction: float) -> None:
        slot, targets = slot_address(job, next_slot, _steps_ahead(job, fraction, job.delay)), job.targets
        for connection in range(job.row_starts[cell], job.row_stops[cell]):
            prefetch(slot + pair_bytes * targets[connection])

    def deliver(job: Deliver, step: int, offset: int) -> None:
        for index in range(job.log_count):
            log, efficacies = view(_LOG, job.logs[2 * index]), job.logs[2 * index + 1]
            first, last = log.ends[offset], log.ends[offset + 1]
            if first == last:
                continue
            cells, fractions, next_slot = log.cells, log.fractions, ring_slot(step + 1, job.slots)
            for entry in range(first, last):
                prefetch(address_of(job.row_starts) + 8 * cells[entry])
            for entry in range(first, min(first + _ROWS_AHEAD, last)):
                _fetch_row(job, cells[entry])
            for entry in range(first, last):
                if entry + _ROWS_AHEAD < last:
                    _fetch_row(job, cells[entry + _ROWS_AHEAD])
                scale = job.weight * view(float64, efficacies)[entry] if efficacies else job.weight
                if address_of(job.delays):
                    add_with_own_delays(job, next_slot, cells[entry], fractions[entry], scale)
                    continue
                if job.beyond_cache and entry + _TARGETS_AHEAD < last:
                    fetch_targets(job, next_slot, cells[entry + _TARGETS_AHEAD], fractions[entry + _TARGETS_AHEAD])
                add_with_one_delay(job, next_slot, cells[entry], fractions[entry], scale)

    return deliver
