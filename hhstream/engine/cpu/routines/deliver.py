"""Delivering spikes.

A spike that arrives with a share r of step k still to go adds w r at the start of that step and
w (1 - r) at its end. If step k has already been taken, because the delay is under one step, it goes to
the next with r above 1, which makes up the charge that it missed.

Arrivals are added by step, then pathway, then source cell, on any number of threads.
"""

import math
from typing import Any

from numba import float64, uint32

from hhstream.codegen.lane_functions import Lanes, load, pair, prefetch, ring_slot, spread, store
from hhstream.engine.cpu.jobs import Deliver, SpikeLog
from hhstream.engine.cpu.routines.machine import JobType, address_of, view

_LOG = JobType(SpikeLog.kinds)


def define(real: Any) -> Any:
    V, size = Lanes(real, 2), real.bitwidth // 8

    def deliver(job: Deliver, step: int, offset: int) -> None:
        targets, weights, delays, ring, slots = job.targets, job.weights, job.delays, job.ring, job.slots
        for index in range(job.log_count):
            log, efficacies = view(_LOG, job.logs[2 * index]), job.logs[2 * index + 1]
            first, last = log.ends[offset], log.ends[offset + 1]
            if first == last:
                continue
            slot_length, next_slot = 2 * job.receptors, ring_slot(step + 1, slots)
            for entry in range(first, last):
                row = job.row_starts[log.cells[entry]]
                for line in range(row, min(job.row_stops[log.cells[entry]] + 15, row + 128), 16):
                    prefetch(address_of(targets) + 4 * line)
            for entry in range(first, last):
                start, stop = job.row_starts[log.cells[entry]], job.row_stops[log.cells[entry]]
                fraction = log.fractions[entry]
                scale = job.weight * view(float64, efficacies)[entry] if efficacies else job.weight
                if address_of(delays):
                    for connection in range(start, stop):
                        arrival = fraction + delays[connection] * job.steps_per_ms
                        earliest = max(int(arrival - fraction + job.slack), job.soonest)
                        ahead = min(max(math.ceil(arrival) - 1, earliest), slots)
                        slot = next_slot + ahead - 1
                        weight = scale * weights[connection] if address_of(weights) else scale
                        early = weight * (ahead + 1 - arrival)
                        at = (slot - slots if slot >= slots else slot) * slot_length + 2 * targets[connection]
                        store(V, ring, at, load(V, ring, at) + pair(V, early, weight - early))
                    continue
                arrival = fraction + job.delay
                ahead = min(max(math.ceil(arrival) - 1, int(job.delay + job.slack), job.soonest), slots)
                slot = next_slot + ahead - 1
                base = address_of(ring) + (slot - slots if slot >= slots else slot) * slot_length * size
                early = scale * (ahead + 1 - arrival)
                both = pair(V, early, scale - early)
                if address_of(weights):
                    for connection in range(start, stop):
                        at = 2 * uint32(targets[connection])
                        store(V, base, at, load(V, base, at) + both * spread(V, weights[connection]))
                else:
                    for connection in range(start, stop):
                        at = 2 * uint32(targets[connection])
                        store(V, base, at, load(V, base, at) + both)

    return deliver
