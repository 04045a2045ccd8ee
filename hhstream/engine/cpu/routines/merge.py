"""Joining the logs of a population's tiles, to send to other processes."""

from typing import Any

from hhstream.engine.cpu.jobs import Merge, SpikeLog
from hhstream.engine.cpu.routines.machine import JobType, view

_LOG = JobType(SpikeLog.kinds)


def define(real: Any) -> Any:
    def merge(job: Merge, first_offset: int, stop_offset: int) -> None:
        out, end = view(_LOG, job.out), 0
        out.ends[first_offset] = 0
        for offset in range(first_offset, stop_offset):
            for index in range(job.log_count):
                log = view(_LOG, job.logs[index])
                for entry in range(log.ends[offset], log.ends[offset + 1]):
                    out.steps[end], out.fractions[end] = log.steps[entry], log.fractions[entry]
                    out.cells[end] = log.cells[entry]
                    end += 1
            out.ends[offset + 1] = end

    return merge
