"""Short-term plasticity (Tsodyks and Markram 1997; Markram, Wang and Tsodyks 1998), solved between spikes."""

import math
from typing import Any

from hhstream.engine.cpu.jobs import Plasticity, SpikeLog
from hhstream.engine.cpu.routines.machine import JobType, view

_LOG = JobType(SpikeLog.kinds)


def define(real: Any) -> Any:
    def plasticity(job: Plasticity, step: int, offset: int) -> None:
        log, state = view(_LOG, job.log), job.state
        for entry in range(log.ends[offset], log.ends[offset + 1]):
            at, now = 3 * log.cells[entry], step + log.fractions[entry]
            since = now - state[at + 2]
            use = state[at] * math.exp(-since / job.facilitation) if job.facilitation > 0 else 0.0
            spent = (1 - state[at + 1]) * math.exp(-since / job.depression) if job.depression > 0 else 0.0
            use += job.use * (1 - use)
            job.efficacies[entry] = use * (1 - spent)
            state[at], state[at + 1], state[at + 2] = use, (1 - use) * (1 - spent), now

    return plasticity
