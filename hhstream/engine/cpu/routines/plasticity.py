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
            at, now = 4 * log.cells[entry], step + log.fractions[entry]
            since = now - state[at + 2]
            use = state[at] * math.exp(-since / job.facilitation) if job.facilitation > 0 else 0.0
            spent = (1 - state[at + 1]) * math.exp(-since / job.depression) if job.depression > 0 else 0.0
            active = 0.0
            if state[at + 3] > 0 and job.inactivation > 0 and job.depression > 0:
                recovered, faded = since / job.depression, since / job.inactivation
                gap, active = faded - recovered, state[at + 3] * math.exp(-faded)
                spent += recovered * (
                    active * (1 + gap / 2 + gap**2 / 6)
                    if abs(gap) < 1e-3
                    else (state[at + 3] * math.exp(-recovered) - active) / gap
                )
            use += job.use * (1 - use)
            state[at + 3] = active + use * (1 - spent)
            job.efficacies[entry] = use * (1 - spent)
            state[at], state[at + 1], state[at + 2] = use, (1 - use) * (1 - spent), now

    return plasticity
