"""Timing spikes inside the step, and catching the first state that goes wrong."""

import math
from typing import Any

from numba import float64

from hhstream.engine.cpu.jobs import STOP_AT, Detect, SpikeLog
from hhstream.engine.cpu.routines.machine import JobType, address_of, helper, lowest_set_bit, view
from hhstream.engine.plan import RINGING_STEPS

_LOG = JobType(SpikeLog.kinds)
_WATCH_PERIOD = 8  # a cell stays the watched one for at least so many times the length of a watch


@helper
def _cubic_crossing(level: float, rise: float, first: float, last: float) -> float:
    """Bisect the cubic that goes from 0 to `rise` over the step, with these slopes at its ends."""
    fraction, width = 1.0, 0.5
    while fraction - width < fraction and width > 1e-12:
        x = fraction - width
        if x * (first + x * (3 * rise - 2 * first - last + x * (first + last - 2 * rise))) >= level:
            fraction = x
        width /= 2
    return fraction


def define(real: Any) -> Any:
    @helper
    def crossing(job: Detect, cell: int) -> float:
        """Return where in the step the voltage rose through the threshold, or -1."""
        if not address_of(job.voltage):
            return -1.0
        old, new = float64(job.old_voltage[cell]), float64(job.voltage[cell])
        threshold = float64(job.threshold[cell * job.threshold_stride])
        if not old < threshold <= new < math.inf:
            return -1.0
        if address_of(job.first_slope):
            first, last = float64(job.first_slope[cell]), float64(job.last_slope[cell])
            return _cubic_crossing(threshold - old, new - old, first, last)
        return (threshold - old) / (new - old)

    @helper
    def fault(job: Detect, cell: int, fires: bool) -> int:
        if address_of(job.bad_tau) and job.bad_tau[cell]:
            return -int(job.bad_tau[cell])
        for index in range(0 if fires else job.state_count):  # a fault beside a spike shows a step later
            if not math.isfinite(view(real, job.states[index])[cell]):
                return index + 1
        return 0

    def detect(job: Detect, step: int, offset: int) -> None:
        log = view(_LOG, job.log)
        end = job.ends[offset]
        for word in range((job.count + 63) >> 6):
            bits = job.attention[word]
            while bits:
                cell = 64 * word + lowest_set_bit(bits)
                bits &= bits - 1
                if cell >= job.count or job.fault:
                    break
                fraction = crossing(job, cell)
                code = fault(job, cell, fraction >= 0)
                if code:
                    job.fault, job.fault_step, job.fault_cell = code, step, cell
                    job.control[STOP_AT] = offset
                if code or fraction < 0:
                    continue
                since = step + fraction - job.last_spike[cell]
                if since < job.refractory[cell * job.refractory_stride]:
                    continue
                if since < RINGING_STEPS:
                    job.ringing = 1
                    continue
                job.last_spike[cell] = step + fraction
                log.steps[end], log.fractions[end], log.cells[end] = step, fraction, job.first_cell + cell
                end += 1
                if job.rest_until <= step:
                    job.watched, job.rest_until = cell, step + _WATCH_PERIOD * job.watch_steps
                if cell == job.watched:
                    job.watch_until = step + job.watch_steps
        job.ends[offset + 1] = end
        if end > job.full:
            job.control[STOP_AT] = offset
        if step < job.watch_until or step % 16 < 2:  # away from a spike, a gate that rings goes on ringing
            furthest = real(0)
            for index in range(job.gate_count):
                furthest = max(furthest, abs(view(real, job.states[index])[job.watched] - real(0.5)))
            job.gate_excess = max(job.gate_excess, furthest - 0.5)

    return detect
