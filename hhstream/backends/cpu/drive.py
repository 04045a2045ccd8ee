"""The time loop of one thread.

Each segment of tasks runs for all the steps of an epoch before the next segment starts, so a tile of
cells stays in cache for a whole minimum delay. Threads meet at a barrier after the segments that ask.

On a busy machine, a thread that yields at a barrier loses its core for a whole time slice, which can be
a hundred steps long. One that loses half its time so ends the chunk early, with the word CROWDED set.
"""

import ctypes
import os
import time
from dataclasses import dataclass

import numpy as np

from hhstream.ir.language import address_of, atomic, machine
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Value

# Places in `control`, which all threads share. Each is on a cache line of its own.
ARRIVED, STOP_AT, ABORT, CROWDED, CONTROL_WORDS = 0, 8, 16, 24, 32
# What a segment does besides running its tasks for each step of the epoch. The last two enclose a substep.
THEN_WAIT, ONCE, THEN_BEGIN_SUBSTEP, THEN_END_SUBSTEP = 1, 2, 4, 8
# A decaying conductance ends up denormal, which costs a hundred cycles an operation on x86.
FLUSH_DENORMALS = 0x8040
_SLICE_NS, _PATIENCE_NS = 500_000, 10_000_000  # a yield this long ran another process; losses up to this are noise


def function_address(function: object) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0  # type: ignore[arg-type]


@dataclass
class System(Record):
    """How a thread gives up its core, and reads the clock."""

    yield_function: int
    clock_function: int  # clock_gettime, or 0 where there is none
    clock_id: int
    time: Array  # room for its seconds and nanoseconds

    @classmethod
    def here(cls) -> "System":
        if os.name == "nt":
            return cls(function_address(ctypes.CDLL("kernel32").SwitchToThread), 0, 0, np.zeros(2, np.int64))
        libc = ctypes.CDLL(None)
        return cls(
            yield_function=function_address(libc.sched_yield),
            clock_function=function_address(libc.clock_gettime),
            clock_id=time.CLOCK_MONOTONIC,
            time=np.zeros(2, np.int64),
        )

    @kernel
    def now(self) -> Value:
        """Return the time in ns, or 0 where there is no clock."""
        if self.clock_function:
            machine("call", None, self.clock_function, self.clock_id, address_of(self.time), 0)
        return self.time[0] * 1_000_000_000 + self.time[1]


@dataclass
class Drive(Record):
    """One thread's share of a chunk. It is run with the first step and the number of steps."""

    tasks: Array  # pairs of a function and its argument
    segments: Array  # for each: its first task, the task after its last, and its flags
    segment_count: int
    delivery_segment: int  # where a chunk at step -1 begins
    epoch: int
    control: Array
    threads: int
    thread: int
    spins: int  # how long to spin at a barrier before yielding the core
    system: System
    done: Array  # out: the steps taken
    goes_on: Array  # whether another substep follows

    def read(self, place: int) -> Value:
        return machine("atomic_read", np.int64, address_of(self.control, place))

    @kernel
    def meet(self, arrivals: Integer) -> Integer:
        """Wait until the threads have arrived so often in all. Returns the ns lost to other processes."""
        atomic("add", self.control, ARRIVED, 1)
        spins, lost = 0, 0
        while self.read(ARRIVED) < arrivals and not self.read(ABORT):
            spins += 1
            if spins <= self.spins:
                machine("pause", None)
                continue
            before = self.system.now()
            machine("call", None, self.system.yield_function, 0, 0, 0)
            away = self.system.now() - before
            lost += away if away > _SLICE_NS else 0
        return lost

    @kernel
    def run(self, first_step: int, steps: int) -> None:
        """Take up to `steps` steps, an epoch at a time, and leave the number that were taken in `done`."""
        mode = machine("change_float_mode", np.int64, -1, FLUSH_DENORMALS)
        done, arrivals, began, lost = 0, 0, self.system.now(), 0
        # A task asks to stop before the epoch's last barrier, so all threads stop after the same epoch.
        while done < steps and self.read(STOP_AT) >= done:
            length = min(self.epoch, steps - done)
            if self.thread == 0 and self.read(CROWDED):
                self.control[STOP_AT] = done
            segment, substep_segment = self.delivery_segment if first_step < 0 else 0, 0
            while segment < self.segment_count:
                first, last, flags = (self.segments[3 * segment + n] for n in range(3))
                for offset in range(done + length - 1 if flags & ONCE else done, done + length):
                    for task in range(first, last):
                        machine(
                            "call", None, self.tasks[2 * task], self.tasks[2 * task + 1], first_step + offset, offset
                        )
                if flags & THEN_WAIT and self.threads > 1:
                    arrivals += self.threads
                    away = self.meet(arrivals)
                    lost += away
                    if away and lost > _PATIENCE_NS:
                        elapsed = self.system.now() - began
                        if 2 * lost > elapsed:
                            self.control[CROWDED] = 1
                segment += 1
                if flags & THEN_BEGIN_SUBSTEP:
                    substep_segment = segment
                if flags & THEN_END_SUBSTEP and self.goes_on[0] and not self.read(ABORT):
                    segment = substep_segment
            done += length
        self.done[0] = done
        machine("change_float_mode", np.int64, 0, mode)
