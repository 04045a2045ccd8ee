"""Timing spikes inside the step, and catching the first state that goes wrong."""

import math
from typing import Any

from numba import float64

from hhstream.engine.cpu.jobs import STOP_AT, Detect, SpikeLog
from hhstream.engine.cpu.routines.machine import JobType, address_of, lowest_set_bit, view
from hhstream.engine.plan import RINGING_STEPS

_LOG = JobType(SpikeLog.kinds)


def define(real: Any) -> Any:
    def detect(job: Detect, step: int, offset: int) -> None:
        log = view(_LOG, job.log)
        end = log.ends[offset]
        for word in range((job.count + 63) >> 6):
            bits = job.attention[word]
            while bits:
                cell = 64 * word + lowest_set_bit(bits)
                bits &= bits - 1
                if cell >= job.count or job.fault:
                    continue
                old, new, threshold = 0.0, 0.0, 0.0
                if address_of(job.voltage):
                    old, new = float64(job.old_voltage[cell]), float64(job.voltage[cell])
                    threshold = float64(job.threshold[cell * job.threshold_stride])
                fires = old < threshold <= new < math.inf
                if address_of(job.bad_tau) and job.bad_tau[cell]:
                    job.fault = -int(job.bad_tau[cell])
                for index in range(0 if fires else job.state_count):  # a fault beside a spike shows a step later
                    if not job.fault and not math.isfinite(view(real, job.states[index])[cell]):
                        job.fault = index + 1
                if job.fault:
                    job.fault_step, job.fault_cell = step, cell
                    job.control[STOP_AT] = offset
                if job.fault or not fires:
                    continue
                fraction = (threshold - old) / (new - old)
                if address_of(job.first_slope):  # bisect the cubic that has these ends and slopes
                    rise, first, last = (new - old, float64(job.first_slope[cell]), float64(job.last_slope[cell]))
                    fraction, width = 1.0, 0.5
                    for _ in range(40):
                        x = fraction - width
                        if (
                            x * (first + x * (3 * rise - 2 * first - last + x * (first + last - 2 * rise)))
                            >= threshold - old
                        ):
                            fraction = x
                        width /= 2
                since = step + fraction - job.last_spike[cell]
                if since < job.refractory[cell * job.refractory_stride]:
                    continue
                if since < RINGING_STEPS:
                    job.ringing = 1
                else:
                    job.last_spike[cell] = step + fraction
                    log.cells[end], log.fractions[end] = job.first_cell + cell, fraction
                    end += 1
                    if job.watch_left <= 0:
                        job.watched, job.watch_left = cell, job.watch_steps
        log.ends[offset + 1] = end
        if end > job.full:
            job.control[STOP_AT] = offset
        job.watch_left -= 1
        for index in range(job.gate_count):
            job.gate_excess = max(job.gate_excess, abs(view(real, job.states[index])[job.watched] - 0.5) - 0.5)

    return detect
