"""The time loop of one thread.

Each segment of tasks runs for all the steps of an epoch before the next segment starts, so a tile of
cells stays in cache for a whole minimum delay. Threads meet at a barrier after the segments that ask.
"""

from typing import Any

from hhstream.engine.cpu.jobs import ABORT, ARRIVED, ONCE, STOP_AT, THEN_WAIT, Drive
from hhstream.engine.cpu.routines.machine import atomic_increment, atomic_read, call_task, change_float_mode, pause

# A decaying conductance ends up denormal, which costs a hundred cycles an operation on x86.
_FLUSH_DENORMALS = 0x8040


def define(real: Any) -> Any:
    def drive(job: Drive, first_step: int, steps: int) -> None:
        mode = change_float_mode(-1, _FLUSH_DENORMALS)
        tasks, segments, control = job.tasks, job.segments, job.control
        done, expected = 0, 0
        # A task asks to stop before the epoch's last barrier, so all threads stop after the same epoch.
        while done < steps and atomic_read(control, STOP_AT) >= done:
            length = min(job.epoch, steps - done)
            for segment in range(job.first_segment, job.segment_count):
                first, last, flags = (segments[3 * segment], segments[3 * segment + 1], segments[3 * segment + 2])
                for offset in range(done + length - 1 if flags & ONCE else done, done + length):
                    for task in range(first, last):
                        call_task(tasks[2 * task], tasks[2 * task + 1], first_step + offset, offset)
                if flags & THEN_WAIT and job.threads > 1:
                    expected += job.threads
                    atomic_increment(control, ARRIVED)
                    spins = 0
                    while atomic_read(control, ARRIVED) < expected and not atomic_read(control, ABORT):
                        spins += 1
                        if spins > job.spins:
                            call_task(job.yield_function, 0, 0, 0)
                        else:
                            pause()
            done += length
        job.done = done
        change_float_mode(0, mode)

    return drive
