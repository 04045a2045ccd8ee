"""The time loop of one thread.

Each segment of tasks runs for all the steps of an epoch before the next segment starts, so a tile of
cells stays in cache for a whole minimum delay. Threads meet at a barrier after the segments that ask.

On a busy machine, a thread that yields at a barrier loses its core for a whole time slice, which can be
a hundred steps long. One that loses half its time so ends the chunk early, with the word CROWDED set.
"""

from typing import Any

from hhstream.engine.cpu.jobs import ABORT, ARRIVED, CROWDED, ONCE, STOP_AT, THEN_WAIT, Drive
from hhstream.engine.cpu.routines.machine import (
    FLUSH_DENORMALS,
    address_of,
    atomic_increment,
    atomic_read,
    call_task,
    change_float_mode,
    helper,
    pause,
)

_SLICE_NS, _PATIENCE_NS = 500_000, 10_000_000  # a yield this long ran another process; losses up to this are noise


@helper
def _now(job: Drive) -> int:
    if job.clock_function:
        call_task(job.clock_function, job.clock_id, address_of(job.time), 0)
    return job.time[0] * 1_000_000_000 + job.time[1]


@helper
def _meet(job: Drive, arrivals: int) -> int:
    """Wait until the threads have arrived so often in all. Returns the ns lost to other processes."""
    atomic_increment(job.control, ARRIVED)
    spins, lost = 0, 0
    while atomic_read(job.control, ARRIVED) < arrivals and not atomic_read(job.control, ABORT):
        spins += 1
        if spins <= job.spins:
            pause()
            continue
        before = _now(job)
        call_task(job.yield_function, 0, 0, 0)
        away = _now(job) - before
        lost += away if away > _SLICE_NS else 0
    return lost


def define(real: Any) -> Any:
    def drive(job: Drive, first_step: int, steps: int) -> None:
        mode = change_float_mode(-1, FLUSH_DENORMALS)
        tasks, segments, control = job.tasks, job.segments, job.control
        done, arrivals, began, lost = 0, 0, _now(job), 0
        # A task asks to stop before the epoch's last barrier, so all threads stop after the same epoch.
        while done < steps and atomic_read(control, STOP_AT) >= done:
            length = min(job.epoch, steps - done)
            if job.leads and atomic_read(control, CROWDED):
                control[STOP_AT] = done
            for segment in range(job.first_segment, job.segment_count):
                first, last, flags = (segments[3 * segment], segments[3 * segment + 1], segments[3 * segment + 2])
                for offset in range(done + length - 1 if flags & ONCE else done, done + length):
                    for task in range(first, last):
                        call_task(tasks[2 * task], tasks[2 * task + 1], first_step + offset, offset)
                if flags & THEN_WAIT and job.threads > 1:
                    arrivals += job.threads
                    away = _meet(job, arrivals)
                    lost += away
                    if away and lost > _PATIENCE_NS and 2 * lost > _now(job) - began:
                        control[CROWDED] = 1
            done += length
        job.done = done
        change_float_mode(0, mode)

    return drive
